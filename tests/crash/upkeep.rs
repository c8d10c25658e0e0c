//! Changes that nobody syncs.

use crate::rig::operations::*;
use crate::rig::{Cuts, recover};
use crate::scenarios::furnished;
use std::time::Duration;

#[test]
fn the_background_thread_makes_a_change_durable_whether_the_disk_is_quiet_or_busy() {
    for is_busy in [false, true] {
        let mut session = furnished(0);
        let (filesystem, kept) = (session.filesystem.clone(), session.filesystem.clone());
        let upkeep = std::thread::spawn(move || kept.keep_up());
        session.run([create("new"), write("new", 0, 9000, 3)]);
        let is_flushed = (0..3000).any(|_| {
            session.run(is_busy.then(|| read("old", 0, 20_000)));
            std::thread::sleep(Duration::from_millis(20));
            !filesystem.store().has_unsynced()
        });
        filesystem.volume().activity().close();
        upkeep.join().unwrap();
        assert!(is_flushed);
        session.promise();
        let time = session.tape.now();
        for outcome in Cuts::everywhere(0).outcomes(time) {
            recover(&[&session], time, session.tape.disk.after_power_cut(outcome)).unwrap();
        }
    }
}
