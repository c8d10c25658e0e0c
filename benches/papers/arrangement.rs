//! Our annealer and the papers' on shuffled graphs whose best linear arrangement is known.

use crate::report::Report;
use crate::workload;
use annealfs::address::Cylinder;
use annealfs::lab::baselines::Algorithm;
use annealfs::layout::{Cost, Markov};
use anyhow::Result;
use rand::prelude::*;

const NODES: usize = 1024;

pub fn run(report: &mut Report) -> Result<()> {
    let ring = (0..NODES).map(|node| (node, (node + 1) % NODES));
    let tree = (1..NODES - 1).map(|node| (node, (node - 1) / 2));
    let cube = (0..NODES).flat_map(|node| (0..NODES.ilog2()).map(move |bit| (node, node | 1 << bit)));
    let graphs: [(&str, Vec<_>, usize); 3] = [
        ("Ring", ring.collect(), 2 * (NODES - 1)),
        ("Binary tree", tree.collect(), 3696),
        ("Hypercube", cube.filter(|(low, high)| low != high).collect(), NODES / 2 * (NODES - 1)),
    ];
    let methods = [Algorithm::Anneal, Algorithm::Geist, Algorithm::CarsonAnneal];
    report.table(&["Graph", "Optimum", methods[0].name(), methods[1].name(), methods[2].name()])?;
    let mut worst: f64 = 0.0;
    for (name, edges, optimum) in graphs {
        let visits = tour(&edges);
        let model = Markov::fit(&visits);
        let ratios = methods.map(|algorithm| {
            let map = workload::fit(algorithm, &visits, NODES as u32, &Cost::Distance);
            Cost::Distance.total(&model, &map) / 2.0 / optimum as f64
        });
        worst = worst.max(ratios[0]);
        let cells = ratios.map(|ratio| format!("{ratio:.3}×"));
        report.row(&[&name, &optimum, &cells[0], &cells[1], &cells[2]])?;
    }
    report.claim("our annealer comes within 3% of each optimum", worst <= 1.03)
}

/// A walk that crosses every edge once in each direction, on shuffled cylinders.
fn tour(edges: &[(usize, usize)]) -> Vec<Cylinder> {
    let mut cylinders: Vec<_> = (0..NODES as u32).map(Cylinder).collect();
    cylinders.shuffle(&mut workload::random());
    let mut uncrossed = vec![Vec::new(); NODES];
    for &(first, second) in edges {
        uncrossed[first].push(second);
        uncrossed[second].push(first);
    }
    let (mut path, mut visits) = (vec![0], Vec::new());
    while let Some(&node) = path.last() {
        match uncrossed[node].pop() {
            Some(next) => path.push(next),
            None => visits.extend(path.pop().map(|node| cylinders[node])),
        }
    }
    visits
}
