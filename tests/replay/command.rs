//! The commands as a user runs them.

use crate::workloads::*;
use annealfs::lab::replay::Layout;
use annealfs::trace::write_csv;
use serde_json::Value;
use std::fs::{self, File};
use std::process::Command;
use tempfile::TempDir;

/// A directory that holds `trace.csv`.
struct Folder(TempDir);

impl Folder {
    fn with(blocks: Vec<u64>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        write_csv(File::create(directory.path().join("trace.csv")).unwrap(), &reads(blocks).accesses)
            .unwrap();
        Self(directory)
    }

    /// The exit code, standard output and standard error. The trace is also on standard input.
    fn run(&self, arguments: &str) -> (Option<i32>, String, String) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_annealfs"));
        command.current_dir(&self.0).args(arguments.split(' '));
        let output = command.stdin(File::open(self.0.path().join("trace.csv")).unwrap()).output().unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        (output.status.code(), out, errors)
    }

    fn succeed(&self, arguments: &str) -> String {
        let (code, out, errors) = self.run(arguments);
        assert_eq!(code, Some(0), "{arguments}: {errors}");
        out
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn json_and_the_requests_file_agree_and_a_pipe_gives_the_same() {
    let folder = Folder::with(habit(200, 6, 1));
    let out = folder.succeed("replay trace.csv --json --requests each.csv");
    assert_eq!(folder.succeed("replay - --json"), out);
    let layouts = &serde_json::from_str::<Value>(&out).unwrap()["layouts"];
    let each = folder.read("each.csv");
    assert!(each.starts_with("time,op,offset,size,service_ms,response_ms,auto_service_ms,"));
    for (index, name, column) in [(0, "none", 4), (1, "auto", 6)] {
        let layout = &layouts[index];
        assert!(
            layout["name"] == name
                && layout["mean_seek_distance"].is_f64()
                && layout["mean_seek_ms"].is_f64()
        );
        let sum: f64 = each
            .lines()
            .skip(1)
            .map(|line| line.split(',').nth(column).unwrap().parse::<f64>().unwrap())
            .sum();
        assert!((sum / 600.0 - layout["mean_service_ms"].as_f64().unwrap()).abs() < 1e-3);
    }
}

#[test]
fn help_lists_every_method() {
    let help = Folder::with(vec![0]).succeed("replay --help");
    let others = [
        "wscan",
        "clook",
        "gstf",
        "ideal",
        "centre",
        "conditional",
        "--read-ahead",
        "--generate",
        "cheetah-9lp",
    ];
    for name in Layout::all().map(Layout::name).chain(others) {
        assert!(help.contains(name), "{name}");
    }
}

#[test]
fn a_trace_larger_than_the_drive_gets_a_larger_drive_and_a_note() {
    let (code, out, errors) = Folder::with(scattered(50, 1)).run("replay trace.csv --drive st41601n --json");
    let findings: Value = serde_json::from_str(&out).unwrap();
    assert!(code == Some(0) && errors.contains("larger drive"));
    assert!(findings["drive_bytes"].as_u64() >= findings["traced_bytes"].as_u64());
}

#[test]
fn tiny_and_vast_traces_pass_through_every_method() {
    for blocks in [vec![0], vec![7, 7], [0, (1 << 48) - 1, 1 << 47].repeat(20)] {
        let folder = Folder::with(blocks);
        let options = "--layout all --steps 1000 --idle ideal --cache none,conditional:8K --scheduler cscan";
        let out = folder.succeed(&format!("replay trace.csv {options} --order-tests --periods 3"));
        assert!(!out.contains("NaN") && out.contains("Markov order 1"), "{out}");
        folder.succeed(&format!("report trace.csv -o page.html {options}"));
    }
}

#[test]
fn bad_options_are_refused_with_the_cause_and_the_trace_is_never_overwritten() {
    let folder = Folder::with(scattered(50, 1));
    for (arguments, cause) in [
        ("replay missing.csv", "cannot open missing.csv"),
        ("replay trace.csv --layout organpipe", "organ-pipe"),
        ("replay trace.csv --warmup 1", "below 1"),
        ("replay trace.csv --cache arc", "conditional"),
        ("replay trace.csv --cache none --read-ahead", "needs a cache"),
        ("replay trace.csv --cylinder-size 1000", "multiple of 4K"),
        ("replay trace.csv --cylinder-size 4K", "too many cylinders"),
        ("replay trace.csv --period 1h", "only one period"),
        ("replay trace.csv --periods 99999999999", "more than 1000"),
        ("replay trace.csv --on trace.csv", "did not create"),
        ("replay trace.csv --requests ./trace.csv", "is the input"),
        ("report - -o trace.csv", "is the input"),
    ] {
        let (code, _, errors) = folder.run(arguments);
        assert!(matches!(code, Some(1 | 2)) && errors.contains(cause), "{arguments}: {errors}");
    }
    assert_eq!(folder.read("trace.csv").lines().count(), 51);
}

#[test]
fn a_report_holds_its_pictures_needs_no_network_and_keeps_names_as_text() {
    let (folder, name) = (Folder::with(busy_places(300, 1).repeat(6)), "<script>&.csv");
    fs::copy(folder.0.path().join("trace.csv"), folder.0.path().join(name)).unwrap();
    let verdict = folder.succeed(&format!("report {name} -o page.html --layout auto,anneal --steps 50000"));
    let page = folder.read("page.html").replace("xmlns=\"http://www.w3.org/2000/svg\"", "");
    assert!(verdict.starts_with("auto would cut") && page.contains(verdict.trim()));
    assert_eq!(page.matches("<svg").count(), 7);
    assert!(page.contains("&lt;script&gt;&amp;.csv"));
    assert!(["<script", "://", "src=", "href=", "url("].iter().all(|outside| !page.contains(outside)));
}

#[test]
fn the_order_tests_warn_of_a_short_trace_but_not_of_a_long_one_generated_from_it() {
    let folder = Folder::with(busy_places(200, 1));
    let too_short = |extra: &str| {
        let out = folder.succeed(&format!("replay trace.csv --layout none --order-tests --json{extra}"));
        serde_json::from_str::<Value>(&out).unwrap()["order_tests"][0]["too_short"].as_bool().unwrap()
    };
    assert!(too_short("") && !too_short(" --generate 100000"));
}
