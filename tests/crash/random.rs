//! Seeded operations of every kind, compared with the model while blocks are being moved.

use crate::model::{Generator, Operation};
use crate::rig::operations::*;
use crate::rig::{Cuts, MIB, Session, for_seeds, recover};
use annealfs::address::{Block, Cylinder, Span};
use annealfs::device::Buffer;
use annealfs::fs::Error;
use annealfs::volume::{self, Context};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

/// Exchanges two cylinders or changes the hot table, mostly where something is stored.
pub fn rearrange(
    session: &mut Session,
    random: &mut SmallRng,
    meanwhile: impl FnMut(&mut Session) -> bool,
) -> volume::Result<()> {
    let volume = session.filesystem.volume();
    let placement = volume.current_placement();
    let mut used: Vec<Span> = session.filesystem.in_use(volume.usable())?;
    used = used.into_iter().flat_map(|span| span.chunks(6)).collect();
    if random.random() {
        used.shuffle(random);
        used.truncate(random.random_range(0..40));
        return session.make_hot(&used, meanwhile);
    }
    let first = placement.cylinder_of(used.choose(random).unwrap().start);
    let second = Cylinder(random.random_range(1..first.0));
    let far = Cylinder(placement.cylinders - 1);
    session.exchange(&[(first, second), (second, far)][..random.random_range(1..=2)], meanwhile)
}

/// Runs operations, with moves, checkpoints and restarts among them and operations inside the moves.
fn work(session: &mut Session, seed: u64, longest: u64, steps: u32, step: fn(&mut Session, Operation)) {
    let (mut generator, mut random) = (Generator::new(seed, longest), SmallRng::seed_from_u64(!seed));
    let mut next = |session: &mut Session| {
        step(session, generator.operation(&session.model));
        true
    };
    for _ in 0..steps {
        match random.random_range(0..200) {
            0..3 => rearrange(session, &mut random, &mut next).unwrap(),
            3..6 => session.checkpoint(),
            6 => session.restart(),
            7 => session.remount(),
            8 => drop(session.filesystem.store().trim(Span::new(Block(0), 1 << 40), 1, |_| true).unwrap()),
            9..11 => assert_eq!(
                session.tidy(|it| !random.random_ratio(1, 4) || next(it)).unwrap().damaged_blocks,
                0
            ),
            _ => drop(next(session)),
        }
    }
}

fn must_succeed(session: &mut Session, operation: Operation) {
    session.run([operation]);
}

/// Only what takes new space may be refused.
fn may_lack_space(session: &mut Session, operation: Operation) {
    use Operation::*;
    let takes_space = matches!(
        operation,
        Create { .. } | Symlink { .. } | Link { .. } | Write { .. } | Reserve { .. } | SetAttribute { .. }
    );
    // A tiny file needs a block in order to grow.
    let may_grow = matches!(operation, Truncate { size: 513.., .. });
    match session.attempt(&operation) {
        Err(Error::NoSpace) if takes_space || may_grow => {}
        other => other.unwrap_or_else(|error| panic!("{operation:?} failed: {error}")),
    }
}

fn leave_free(session: &mut Session, bytes: u64) {
    let mut filler = session.another("filler");
    let available = session.filesystem.usage().available_blocks * 4096;
    filler.run([create("ballast"), reserve("ballast", 0, available - bytes), Operation::Sync]);
}

#[test]
fn random_operations_agree_with_the_model() {
    for_seeds(2, |seed| {
        let mut session = Session::new(128 * MIB, seed);
        work(&mut session, seed, [20_000, 1_500_000][seed as usize % 2], 1500, must_succeed);
        session.finish();
    });
}

#[test]
fn random_operations_agree_with_the_model_on_a_nearly_full_filesystem() {
    for_seeds(2, |seed| {
        let mut session = Session::new(16 * MIB, seed);
        leave_free(&mut session, MIB / 2);
        work(&mut session, seed, 600_000, 2000, may_lack_space);
        session.finish();
    });
}

#[test]
fn random_runs_survive_one_power_cut_after_another() {
    for_seeds(2, |seed| {
        let mut session = Session::new(16 * MIB, seed);
        if seed % 2 == 1 {
            leave_free(&mut session, MIB / 2);
        }
        session.prepare([]);
        for life in 0..4 {
            work(&mut session, seed * 100 + life, 40_000, 150, may_lack_space);
            let cuts = Cuts { stride: 61, ..Cuts::everywhere(seed) };
            cuts.check(&[&session]).unwrap();
            // The next life starts from the last cut that fell between two operations.
            let mut survivor = None;
            let keep = |time, disk: &annealfs::device::MemoryDevice| {
                let cut = disk.after_power_cut(seed + life);
                let model = recover(&[&session], time, cut.copy())?;
                survivor = model.map(|model| (cut, model)).or(survivor.take());
                Ok(())
            };
            Cuts { stride: 23, ..cuts }.play(&session.tape, session.first_cut, keep).unwrap();
            let (disk, model) = survivor.unwrap();
            session = session.resumed(disk, model);
        }
        session.finish();
    });
}

/// Runs `programs` in threads, while `mover` rearranges and another thread flushes and checkpoints.
fn amid_moves(mover: &mut Session, seed: u64, programs: Vec<Box<dyn FnOnce() + Send + '_>>) {
    let filesystem = mover.filesystem.clone();
    filesystem.volume().start_prefetching().unwrap();
    thread::scope(|scope| {
        let threads: Vec<_> = programs.into_iter().map(|program| scope.spawn(program)).collect();
        let is_running = || threads.iter().any(|thread| !thread.is_finished());
        thread::scope(|scope| {
            scope.spawn(|| {
                while is_running() {
                    filesystem.sync().unwrap();
                    thread::sleep(std::time::Duration::from_millis(3));
                    filesystem.store().checkpoint().unwrap();
                }
            });
            let mut random = SmallRng::seed_from_u64(seed);
            while is_running() {
                rearrange(mover, &mut random, |_| true).unwrap();
                thread::sleep(std::time::Duration::from_millis(1));
            }
        });
    });
}

#[test]
fn threads_agree_with_their_models_amid_moves_and_survive_power_cuts() {
    for_seeds(2, |seed| {
        let mut mover = Session::new(32 * MIB, seed);
        // More metadata than the cache holds.
        mover.prepare(
            (0..12).map(|file| file.to_string()).flat_map(|it| [create(&it), set_attribute(&it, 60_000, 1)]),
        );
        let mut sessions = ["a", "b", "c", "d"].map(|name| mover.another(name));
        let programs = sessions.iter_mut().zip(seed * 4..).map(|(session, seed)| {
            Box::new(move || {
                let mut generator = Generator::new(seed, 50_000);
                (0..700).for_each(|_| session.run([generator.operation(&session.model)]));
            }) as Box<dyn FnOnce() + Send>
        });
        amid_moves(&mut mover, seed, programs.collect());
        sessions.iter().for_each(Session::compare);
        let all: Vec<&Session> = [&mover].into_iter().chain(&sessions).collect();
        let cuts = Cuts { stride: mover.tape.now() / 25, ..Cuts::everywhere(seed) };
        let check = |time, disk: &annealfs::device::MemoryDevice| {
            recover(&all, time, disk.after_power_cut(cuts.outcomes(time).start)).map(drop)
        };
        cuts.play(&mover.tape, sessions[3].first_cut, check).unwrap();
        mover.finish();
    });
}

#[test]
fn readers_of_a_file_that_is_being_overwritten_on_a_full_filesystem_see_whole_recent_blocks() {
    const BLOCKS: usize = 48;
    for_seeds(2, |seed| {
        let mut mover = Session::new(16 * MIB, seed);
        let mut owner = mover.another("shared");
        owner.run(["0", "1", "2"].map(|name| [create(name), write(name, 0, BLOCKS * 4096, 15)]).concat());
        owner.run([create("ballast")]);
        owner.attempt(&reserve("ballast", 0, 16 * MIB)).unwrap_err();
        let filesystem = &*owner.filesystem;
        let files = ["0", "1", "2"].map(|name| (owner.ino(name), AtomicU64::new(0)));
        let mut programs: Vec<Box<dyn FnOnce() + Send>> = Vec::new();
        for (ino, version) in &files {
            programs.push(Box::new(move || {
                for next in 1..=200u8 {
                    assert_eq!(filesystem.write(*ino, 0, &vec![next; BLOCKS * 4096]).unwrap(), BLOCKS * 4096);
                    version.store(next.into(), SeqCst);
                }
            }));
            programs.push(Box::new(move || {
                let mut buffer = Buffer::default();
                for _ in 0..400 {
                    let written = version.load(SeqCst);
                    let read =
                        filesystem.serving(Context::program(2)).read(*ino, 0, BLOCKS * 4096, &mut buffer);
                    for block in read.unwrap().chunks(4096) {
                        assert!(u64::from(block[0]) >= written && *block == [block[0]; 4096]);
                    }
                }
            }));
        }
        amid_moves(&mut mover, seed, programs);
        mover.finish();
    });
}
