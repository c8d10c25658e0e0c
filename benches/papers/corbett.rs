//! Corbett and others: two simulations on one circular track, the two-dimensional disk, and caches.

use crate::report::{Report, with_share};
use crate::workload::{self, BLOCK_BYTES, USERS_NEW_FILES};
use annealfs::address::Cylinder;
use annealfs::lab::baselines::Algorithm;
use annealfs::lab::replay::{Cache, Eviction, Layout, Replay, Settings};
use annealfs::layout::{Cost, CylinderMap, Markov};
use anyhow::Result;
use rand::prelude::*;

const BLOCKS: u32 = 100;
const TRACK: Cost = Cost::Circular { positions: BLOCKS };

pub fn run(report: &mut Report) -> Result<()> {
    report.table(&["Circular cost", "Paper", "Ours"])?;
    let traces = mostly_random(BLOCKS, 2500);
    let scattered =
        track(report, "Mostly random", &Markov::fit(&traces), &traces, [121_505, 109_027, 90_929])?;
    let (model, visits) = repeated_pairs();
    let paired = track(report, "200 pairs", &model, &visits, [245_684, 190_414, 103_253])?;
    report.claim("the chain helps, and annealing helps more", scattered && paired)?;
    platter(report)?;
    caches(report)
}

/// One time in three, block k is followed by 2k + 1.
fn mostly_random(blocks: u32, len: usize) -> Vec<Cylinder> {
    let mut random = workload::random();
    let next = |&Cylinder(block): &Cylinder| {
        Some(Cylinder(if random.random_ratio(1, 3) {
            (2 * block + 1) % blocks
        } else {
            random.random_range(0..blocks)
        }))
    };
    std::iter::successors(Some(Cylinder(0)), next).take(len).collect()
}

/// 200 pairs, each up to 50 times. The paper counts the pairs alone, and so does the model here. The
/// algorithms are given them as one trace, in which the seeks from one pair to the next are noise.
fn repeated_pairs() -> (Markov, Vec<Cylinder>) {
    let mut random = workload::random();
    let (mut model, mut pairs) = (Markov::default(), Vec::new());
    for _ in 0..200 {
        let pair = [(); 2].map(|()| Cylinder(random.random_range(0..BLOCKS)));
        let times = random.random_range(1..=50u32);
        model.observe(pair[0], pair[1], times.into());
        pairs.extend((0..times).map(|_| pair));
    }
    pairs.shuffle(&mut random);
    (model, pairs.concat())
}

/// Prints the costs on one track, and says whether each of the paper's steps lowered them.
fn track(report: &Report, name: &str, model: &Markov, visits: &[Cylinder], paper: [u32; 3]) -> Result<bool> {
    let start = TRACK.total(model, &CylinderMap::default());
    report.row(&[&format!("{name}: at first"), &paper[0], &start])?;
    let methods = [Algorithm::CorbettChain, Algorithm::CorbettAnneal, Algorithm::Anneal];
    let costs =
        methods.map(|algorithm| TRACK.total(model, &workload::fit(algorithm, visits, BLOCKS, &TRACK)));
    for (index, algorithm) in methods.iter().enumerate() {
        let paper = paper.get(index + 1).map(|&cost| with_share(cost.into(), 0, paper[0].into()));
        report.row(&[&algorithm.name(), &paper.unwrap_or_default(), &with_share(costs[index], 0, start)])?;
    }
    Ok(costs[1] < costs[0] && costs[0] < start)
}

fn platter(report: &mut Report) -> Result<()> {
    let blocks = 200;
    let (visits, cost) = (mostly_random(blocks, 2500), Cost::platter(blocks));
    let model = Markov::fit(&visits);
    let random = cost.total(&model, &CylinderMap::default());
    let [wrapped, direct] = [Algorithm::CorbettAnneal, Algorithm::CorbettPlatter]
        .map(|algorithm| cost.total(&model, &workload::fit(algorithm, &visits, blocks, &cost)));
    report.table(&["Cost on the two-dimensional disk", "Paper", "Ours"])?;
    report.row(&[&"At first", &18_314, &random])?;
    report.row(&[&"corbett-anneal, wrapped", &"16851 (92%)", &with_share(wrapped, 0, random)])?;
    report.row(&[&"corbett-2d", &"10900 (60%)", &with_share(direct, 0, random)])?;
    report.claim("annealing in two dimensions beats wrapping the best track", direct < wrapped)
}

fn caches(report: &mut Report) -> Result<()> {
    let drive = workload::drive("fujitsu-eagle")?;
    let trace = workload::time_sharing(drive.capacity_bytes(), 100_000, USERS_NEW_FILES)?;
    let evictions = [Eviction::Random, Eviction::Fifo, Eviction::Lru, Eviction::Conditional];
    let caches =
        evictions.map(|eviction| Some(Cache { eviction, bytes: 500 * BLOCK_BYTES, read_ahead: false }));
    let settings = Settings { layouts: vec![Layout::None], caches: caches.to_vec(), ..Settings::default() };
    let times_ms: Vec<f64> =
        Replay::new(&trace, &drive, &settings)?.scores().iter().map(|score| score.mean_service_ms).collect();
    let papers = [165_000.0, 148_500.0, 144_000.0, 143_000.0];
    report.table(&["Cache", "Paper, circular cost", "Ours, service ms"])?;
    for ((eviction, paper), &time_ms) in evictions.iter().zip(papers).zip(&times_ms) {
        let (paper, ours) = (with_share(paper, 0, papers[0]), with_share(time_ms, 2, times_ms[0]));
        report.row(&[&format!("{eviction:?}"), &paper, &ours])?;
    }
    report.claim("each cache beats the one above it", times_ms.is_sorted_by(|above, below| above > below))
}
