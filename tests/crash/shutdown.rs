//! `umount DIR && cp IMAGE COPY`: the copy runs up the image while the daemon is still finishing.

use crate::model::Operation;
use crate::rig::operations::*;
use crate::rig::{Event, Session, for_seeds, recover};
use crate::scenarios::{furnished, metadata, scattered};
use annealfs::address::Cylinder;
use annealfs::device::{Device, MemoryDevice};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

/// The least that the copying program reads at once.
const READ_BYTES: u64 = 16 << 10;

/// A copy that began at `unmounted`, and was at a random and rising place at each later event.
fn racing_copy(session: &Session, unmounted: usize, random: &mut SmallRng) -> MemoryDevice {
    let (copy, events) = (session.tape.start.copy(), session.tape.events());
    let (before, after) = events.split_at(unmounted);
    before.iter().for_each(|event| event.apply(&copy).unwrap());
    let mut stops = vec![0];
    for event in after {
        if let Event::Write { offset, .. } | Event::Discard { offset, .. } = event {
            stops.extend([offset / READ_BYTES * READ_BYTES, (offset + 1).next_multiple_of(READ_BYTES)]);
        }
    }
    let stops: Vec<u64> = (0..3).map(|_| *stops.choose(random).unwrap()).collect();
    let mut places: Vec<u64> = after.iter().map(|_| *stops.choose(random).unwrap()).collect();
    places.sort_unstable();
    for (event, place) in after.iter().zip(places) {
        let passed = |offset: u64, length: u64| place.saturating_sub(offset).min(length);
        match *event {
            Event::Write { offset, ref data } => {
                let passed = passed(offset, data.len() as u64);
                copy.write_at(offset + passed, &data[passed as usize..]).unwrap();
            }
            Event::Discard { offset, length } => {
                copy.discard(offset + passed(offset, length), length - passed(offset, length)).unwrap();
            }
            Event::Flush(_) => {}
        }
    }
    copy.copy()
}

/// Unmounts at each point of `background`, the work that `umount` does not wait for.
fn unmount_during(background: fn(&mut Session)) {
    for_seeds(2, |seed| {
        let mut random = SmallRng::seed_from_u64(seed);
        for delay in 0.. {
            let mut session = furnished(seed);
            // The copy reaches the journal last on even seeds, and first on odd ones.
            let placement = session.filesystem.volume().current_placement();
            let journal = placement.cylinder_of(metadata(&session)[1].start);
            let place = if seed % 2 == 0 { placement.cylinders - 1 } else { 1 };
            session.exchange(&[(journal, Cylinder(place))], |_| true).unwrap();
            session.run(scattered("open"));
            session.run([Operation::Open { path: "open".into(), handle: 0 }, unlink("open")]);
            session.run([write("old", 3000, 9000, 3), create("new"), set_attribute("new", 9000, 4)]);
            let (tape, unmounted) = (session.tape.clone(), session.tape.now() + delay);
            session.promise();
            session.filesystem.store().attach(Box::new(move || tape.now() < unmounted));
            background(&mut session);
            if session.tape.now() < unmounted {
                assert!(delay > 0);
                break;
            }
            session.filesystem.close().unwrap();
            for _ in 0..10 {
                let copy = racing_copy(&session, unmounted, &mut random);
                recover(&[&session], unmounted, copy).unwrap_or_else(|error| panic!("{delay}: {error:#}"));
            }
        }
    });
}

#[test]
fn a_copy_that_races_the_last_checkpoint_holds_everything() {
    unmount_during(|session| drop(session.filesystem.store().checkpoint()));
}

#[test]
fn a_copy_that_races_the_freeing_of_a_deleted_file_holds_everything() {
    unmount_during(|session| session.run([Operation::Close { handle: 0 }]));
}

#[test]
fn a_copy_that_races_an_exchange_holds_everything() {
    unmount_during(|session| {
        let placement = session.filesystem.volume().current_placement();
        let root = placement.cylinder_of(metadata(session)[0].start);
        let _ = session.exchange(&[(session.cylinder("other"), root)], |_| true);
    });
}

#[test]
fn a_copy_that_races_a_change_of_the_hot_table_holds_everything() {
    unmount_during(|session| {
        let first = [&session.spans("other")[..], &metadata(session)].concat();
        let _ = session
            .make_hot(&first, |_| true)
            .and_then(|()| session.make_hot(&session.spans("old"), |_| true));
    });
}
