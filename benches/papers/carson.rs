//! Carson and Reynolds: four algorithms, fitted to and scored on 200,000 requests to 842 cylinders.

use crate::report::{Report, with_share};
use crate::workload::{self, USERS_NEW_FILES};
use annealfs::lab::baselines::Algorithm;
use annealfs::layout::{Cost, CylinderMap, Markov};
use anyhow::Result;

const CYLINDERS: u32 = 842;
const CYLINDER_BYTES: u64 = 20 * 46 * 512;

/// Each algorithm, with the paper's range over three traces for seek distance and for seek time.
const METHODS: [(Algorithm, &str, &str); 6] = [
    (Algorithm::CarsonGreedy, "29 to 40%", "64 to 79%"),
    (Algorithm::CarsonAnneal, "26 to 36%", "63 to 78%"),
    (Algorithm::CarsonGreedyVisits, "34 to 55%", "67 to 84%"),
    (Algorithm::CarsonAnnealVisits, "30 to 51%", "65 to 83%"),
    (Algorithm::OrganPipe, "", ""),
    (Algorithm::Anneal, "", ""),
];

/// Their equation 6.1, for the Fujitsu Eagle.
fn seek_ms(distance: f64) -> f64 {
    4.96 + 0.0357 * distance
}

pub fn run(report: &mut Report) -> Result<()> {
    let trace = workload::time_sharing(u64::from(CYLINDERS) * CYLINDER_BYTES, 200_000, USERS_NEW_FILES)?;
    let visits = workload::visits(&trace, CYLINDER_BYTES);
    let model = Markov::fit(&visits);
    let mean_distance = |map: &CylinderMap| Cost::Distance.total(&model, map) / model.total_weight();
    let original = mean_distance(&CylinderMap::default());

    report.table(&["Algorithm", "Distance, paper", "Distance, ours", "Seek ms, paper", "Seek ms, ours"])?;
    let (distance, time) = (format!("{original:.1}"), format!("{:.2}", seek_ms(original)));
    report.row(&[&"Original", &"75.5 to 141.1", &distance, &"7.66 to 10.00", &time])?;
    let mut distances = Vec::new();
    for (algorithm, paper_distance, paper_time) in METHODS {
        let distance = mean_distance(&workload::fit(algorithm, &visits, CYLINDERS, &Cost::Distance));
        let time = with_share(seek_ms(distance), 2, seek_ms(original));
        report.row(&[
            &algorithm.name(),
            &paper_distance,
            &with_share(distance, 1, original),
            &paper_time,
            &time,
        ])?;
        distances.push(distance);
    }
    report.claim("all four shorten seeks", distances[..4].iter().all(|&distance| distance < original))?;
    report.claim("annealing does better on transitions than on visits alone", distances[1] < distances[3])
}
