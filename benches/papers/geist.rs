//! Geist and others: fit a Markov model to 163,681 requests on 2,181 virtual cylinders, and time
//! 250,000 requests drawn from it under each arrangement.

use crate::report::{Report, with_share};
use crate::workload::{self, USERS_NEW_FILES};
use annealfs::lab::baselines::{Algorithm, order_tests};
use annealfs::lab::replay::{Disk, Layout, Replay, Settings, generate};
use annealfs::layout::{Cost, CylinderMap, Markov};
use anyhow::Result;

const CYLINDERS: u32 = 2181;
const CYLINDER_BYTES: u64 = 160 * 512;
const MEASURED_REQUESTS: usize = 163_681;
const GENERATED_REQUESTS: usize = 250_000;

pub fn run(report: &mut Report) -> Result<()> {
    let drive = workload::drive("aviion-179")?;
    let mut trace =
        workload::time_sharing(u64::from(CYLINDERS) * CYLINDER_BYTES, MEASURED_REQUESTS, USERS_NEW_FILES)?;
    let visits = workload::visits(&trace, CYLINDER_BYTES);

    let tests = order_tests(&visits);
    report.table(&[
        "Hypothesis",
        "Paper",
        "χ²",
        "z, the paper's degrees",
        "z, degrees that occur",
        "Too short",
    ])?;
    for (test, paper) in tests.iter().zip(["rejected", "not rejected"]) {
        let [chi_squared, as_paper, as_seen] =
            [test.chi_squared, test.score(test.paper_degrees), test.score(test.degrees)].map(f64::round);
        let name = format!("Order {}", test.order);
        report.row(&[&name, &paper, &chi_squared, &as_paper, &as_seen, &test.too_short()])?;
    }

    let model = Markov::fit(&visits);
    let mean_distance = |map: &CylinderMap| Cost::Distance.total(&model, map) / model.total_weight();
    let unmapped = mean_distance(&CylinderMap::default());
    report.table(&["Mean seek distance", "Paper", "Ours"])?;
    report.row(&[&"Unmapped", &390.6, &format!("{unmapped:.1}")])?;
    let methods = [Algorithm::OrganPipe, Algorithm::Geist, Algorithm::Anneal];
    for (algorithm, paper) in methods.into_iter().zip(["", "32.4 (8%)", ""]) {
        let distance = mean_distance(&workload::fit(algorithm, &visits, CYLINDERS, &Cost::Distance));
        report.row(&[&algorithm.name(), &paper, &with_share(distance, 1, unmapped)])?;
    }

    let disk = Disk::new(&trace.accesses, &drive, Some(CYLINDER_BYTES))?;
    let pause_s = trace.accesses[MEASURED_REQUESTS - 1].time_s;
    let mut generated = generate(&trace, &disk, GENERATED_REQUESTS, 1).accesses;
    generated.iter_mut().for_each(|access| access.time_s += pause_s);
    trace.accesses.extend(generated);
    let settings = Settings {
        layouts: [Layout::None].into_iter().chain(methods.map(Layout::Cylinders)).collect(),
        warmup: Some(MEASURED_REQUESTS as f64 / trace.accesses.len() as f64),
        cylinder_bytes: Some(CYLINDER_BYTES),
        ..Settings::default()
    };
    let scores = Replay::new(&trace, &drive, &settings)?.scores();
    let service_ms = |index: usize| scores[index].mean_service_ms;
    report.table(&["Mean service time, ms", "Paper", "Ours"])?;
    for (score, paper) in scores.iter().zip(["24.42 (100%)", "19.22 (79%)", "18.16 (74%)", ""]) {
        report.row(&[&score.name, &paper, &with_share(score.mean_service_ms, 2, service_ms(0))])?;
    }
    report.claim("visits are not independent", tests[0].rejected())?;
    report.claim(
        "annealing on the Markov model beats the organ pipe, which beats no mapping",
        service_ms(3) < service_ms(1) && service_ms(1) < service_ms(0),
    )
}
