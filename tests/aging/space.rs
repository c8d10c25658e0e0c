//! Free space, and volumes that have little.

use crate::lab::{Lab, MIB};
use annealfs::drive::Profile;
use annealfs::fs::Ino;
use std::cell::Cell;

#[test]
fn a_new_large_file_on_an_old_and_nearly_full_volume_reads_almost_as_on_a_fresh_one() {
    for (largest_bytes, seed) in [(MIB / 2, 1), (6 * MIB, 2)] {
        let mut lab = Lab { profile: Profile::default(), ..Lab::new(400 * MIB, seed).unwrap() };
        let fresh_ms = lab.new_file_ms(16 * MIB).unwrap();
        lab.churn(10, 0.9, largest_bytes).unwrap();
        assert_eq!(lab.age().unwrap().is_free_space_scattered, Some(true));
        let (old_ms, report) = (lab.read_ms(Ino::ROOT).unwrap(), lab.tidy().unwrap());
        assert!(report.gathering_bytes > 0, "{report:?}");
        // The old files keep their order, though a seek between them may now miss a turn that it caught.
        assert!(lab.read_ms(Ino::ROOT).unwrap() < 1.05 * old_ms);
        assert_eq!(lab.age().unwrap().is_free_space_scattered, Some(false));
        let ratio = fresh_ms / lab.new_file_ms(16 * MIB).unwrap();
        assert!(ratio > 0.9, "{ratio} of the fresh rate");
        lab.assert_settled();
    }
}

#[test]
fn a_full_volume_is_tidied_while_programs_get_all_the_room_that_they_are_shown() {
    let mut lab = Lab::new(200 * MIB, 1).unwrap();
    let ino = lab.add(Ino::ROOT, "table", 32 * MIB).unwrap();
    let (fresh_ms, filler) = (lab.read_ms(ino).unwrap(), lab.add(Ino::ROOT, "filler", 0).unwrap());
    lab.fs.reserve(filler, 0, lab.fs.usage().available_blocks * 4096 - 2 * MIB, false).unwrap();
    lab.scatter(ino, 6000);
    let (before, aged_ms, turns) = (lab.content(ino), lab.read_ms(ino).unwrap(), Cell::new(0));
    let fill = || {
        if turns.replace(turns.get() + 1) % 16 == 0 {
            let bytes = (lab.fs.usage().available_blocks - 24) * 4096;
            assert_eq!(lab.fs.inode(lab.add(Ino::ROOT, "all", bytes).unwrap()).unwrap().size, bytes);
            lab.fs.unlink(Ino::ROOT, b"all").unwrap();
        }
        true
    };
    lab.round(false, false, &fill).unwrap();
    let tidied_ms = lab.read_ms(ino).unwrap();
    assert!(tidied_ms < aged_ms / 5.0, "{fresh_ms} ms became {aged_ms}, and then {tidied_ms}");
    assert!(lab.content(ino) == before);
    (0..3).for_each(|_| _ = lab.tidy().unwrap());
    lab.assert_settled();
}
