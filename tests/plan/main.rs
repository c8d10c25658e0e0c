//! `annealfs plan`, as a user runs it.

mod memory;

use std::fs;
use std::process::{Command, Output};

/// Plans a trace that visits these 4 KiB cylinders, in a directory where it is `trace.csv`.
fn plan(visits: &[u64], options: &str) -> (Output, tempfile::TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let rows =
        visits.iter().enumerate().map(|(time, cylinder)| format!("{time},R,{},512\n", cylinder * 4096));
    fs::write(
        directory.path().join("trace.csv"),
        format!("time,op,offset,size\n{}", rows.collect::<String>()),
    )
    .unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_annealfs"));
    command.current_dir(&directory).args(["plan", "trace.csv"]).args(options.split(' '));
    (command.output().unwrap(), directory)
}

/// The position of each cylinder, checked to be a permutation in the promised form.
fn positions(output: &Output) -> Vec<u64> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = str::from_utf8(&output.stdout).unwrap().strip_prefix("cylinder,position\n").unwrap();
    let position =
        |(cylinder, row): (usize, &str)| row.strip_prefix(&format!("{cylinder},")).unwrap().parse().unwrap();
    let positions: Vec<u64> = text.lines().enumerate().map(position).collect();
    let mut sorted = positions.clone();
    sorted.sort_unstable();
    assert!(sorted.into_iter().eq(0..positions.len() as u64));
    positions
}

#[test]
fn every_cost_lines_up_a_scattered_path_and_lists_each_cylinder_up_to_the_highest() {
    let path = [70, 3, 99, 41, 12];
    for cost in ["distance", "time", "circular"] {
        let positions = positions(&plan(&path, &format!("--cylinder-size 4K --cost {cost}")).0);
        assert_eq!(positions.len(), 100);
        let apart = |pair: &[u64]| positions[pair[0] as usize].abs_diff(positions[pair[1] as usize]);
        assert!(path.windows(2).all(|pair| [1, 99].contains(&apart(pair))), "{cost}");
    }
}

#[test]
fn a_seed_and_a_step_count_repeat_a_plan() {
    let visits: Vec<u64> = (0..2000u64).map(|n| n * n * n % 1009 % 300).collect();
    let seeded =
        |seed| positions(&plan(&visits, &format!("--cylinder-size 4K --steps 20000 --seed {seed}")).0);
    assert_eq!(seeded(1), seeded(1));
    assert_ne!(seeded(1), seeded(2));
}

#[test]
fn one_request_or_no_time_still_gives_a_map() {
    assert_eq!(positions(&plan(&[2], "--cylinder-size 4K").0), [0, 1, 2]);
    assert_eq!(positions(&plan(&[9, 0, 5], "--cylinder-size 4K --seconds 0").0).len(), 10);
}

#[test]
fn the_order_tests_go_to_standard_error_and_the_estimates_to_their_file() {
    let (output, directory) = plan(&[0, 1, 0, 2, 0], "--cylinder-size 4K --estimates model.csv");
    let notes = String::from_utf8_lossy(&output.stderr);
    assert!(notes.contains("order 1 against 2") && notes.contains("too short"), "{notes}");
    let estimates = fs::read_to_string(directory.path().join("model.csv")).unwrap();
    assert_eq!(estimates.lines().nth(1), Some("0,1,1,0.5,0.5"));
}

#[test]
fn a_cylinder_size_that_cannot_work_is_refused_with_the_reason() {
    for (size, reason) in [("0", "at least one byte"), ("1", "use a --cylinder-size of 8192")] {
        let (output, _) = plan(&[0, 1 << 30], &format!("--cylinder-size {size}"));
        assert!(!output.status.success() && output.stdout.is_empty());
        assert!(String::from_utf8_lossy(&output.stderr).contains(reason));
    }
}
