//! Timing a real file.

use crate::workloads::*;
use annealfs::lab::replay::ScratchFile;
use annealfs::trace::Op;
use std::cell::Cell;
use std::fs;

#[test]
fn a_file_is_filled_once_for_a_trace_and_again_for_another() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("scratch");
    let filled_bytes = |blocks: [u64; 3], gaps| {
        let mut accesses = reads(blocks).accesses;
        (accesses[1].op, accesses[1].offset, accesses[1].size) = (Op::Write, accesses[1].offset + 512, 512);
        let (mut file, written) = (ScratchFile::open(&path).unwrap(), Cell::new(0));
        file.fill(&accesses, gaps, |bytes, _| written.set(bytes)).unwrap();
        assert_eq!(file.time(&accesses, |_, _| {}).unwrap().requests, 3);
        written.get()
    };
    assert_eq!(filled_bytes([5, 900, 5], false), 2 * BLOCK);
    assert_eq!(filled_bytes([5, 900, 5], false), 0);
    assert_eq!(filled_bytes([1, 2, 99], false), 3 * BLOCK);
    assert_eq!(filled_bytes([1, 2, 99], true), 100 * BLOCK);
}

#[test]
fn whatever_else_exists_is_refused_and_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    let [precious, empty, link] = ["precious", "empty", "link"].map(|name| directory.path().join(name));
    let content = "not a scratch file\n".repeat(100);
    fs::write(&precious, &content).unwrap();
    fs::write(&empty, "").unwrap();
    std::os::unix::fs::symlink("nowhere", &link).unwrap();
    for path in [&precious, &empty, &link, directory.path()] {
        assert!(ScratchFile::open(path).err().unwrap().to_string().contains("did not create"));
    }
    assert_eq!(fs::read_to_string(&precious).unwrap(), content);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 3);
}
