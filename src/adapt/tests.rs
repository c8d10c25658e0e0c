use super::*;
use crate::address::Block;
use crate::device::{Buffer, MemoryDevice};
use crate::fs::habit::Asked;
use crate::fs::{self, FileKind, Ino, New};
use crate::learn::{Actor, Process};
use crate::volume::{Context, Error, Format, Options};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

const DRY_RUN: Task = Task { dry_run: true, force: false, only: None };
const FILES: u8 = 12;
const FILE_BYTES: usize = 16 << 10;

struct Rig {
    device: Arc<MemoryDevice>,
    adapter: Arc<Adapter>,
}

impl Rig {
    /// A filesystem with a dozen far-apart files, each in a directory of its own and filled with its number.
    fn new(interval: Option<Duration>) -> Self {
        let device = Arc::new(MemoryDevice::new(256 << 20));
        let superblock = Format::default().superblock(256 << 20).unwrap();
        fs::format(device.clone(), &superblock, (0, 0), [1; 16], Options::default()).unwrap();
        let filesystem = Filesystem::open_unmounted(device.clone(), true).unwrap();
        for number in 0..FILES {
            let make = |parent, kind| {
                filesystem.create(parent, &[b'a' + number], &New::of(kind, 0o755)).unwrap().ino
            };
            let file = make(make(Ino::ROOT, FileKind::Directory), FileKind::File);
            filesystem.reserve(file, 0, 16 << 20, true).unwrap();
            filesystem.write(file, 0, &[number; FILE_BYTES]).unwrap();
        }
        filesystem.close().unwrap();
        Self::open(device, interval)
    }

    fn open(device: Arc<MemoryDevice>, interval: Option<Duration>) -> Self {
        let filesystem = Arc::new(Filesystem::open(device.clone(), Options::default(), 16 << 20).unwrap());
        Self {
            device,
            adapter: Arc::new(Adapter::new(filesystem, Settings { interval, profile: Profile::default() })),
        }
    }

    /// Starts a program that reads every file, and compares it.
    fn start(&self, id: u32) {
        self.start_taking(id, Duration::ZERO);
    }

    /// Each request is said to have `taken` so long.
    fn start_taking(&self, id: u32, taken: Duration) {
        let filesystem = &self.adapter.filesystem.serving(Context::program(id));
        let actor = Actor {
            application: Process { id, name: "reader".into() },
            is_launching: true,
            ..Actor::default()
        };
        let saw = |asked: Asked| {
            self.adapter.learner.saw(filesystem, &actor, false, asked, filesystem.volume().take_cost(), taken)
        };
        let look = |directory, name: &[u8]| {
            let found = filesystem.lookup(directory, name).unwrap().ino;
            saw(Asked::Lookup { directory, name, found: Some(found) });
            found
        };
        for number in (0..FILES).map(|step| step * 5 % FILES) {
            let file = look(look(Ino::ROOT, &[b'a' + number]), &[b'a' + number]);
            assert_eq!(
                filesystem.read(file, 0, FILE_BYTES, &mut Buffer::default()).unwrap(),
                [number; FILE_BYTES]
            );
            saw(Asked::Read { file, bytes: 0..FILE_BYTES as u64 });
        }
    }

    /// Reads near the same far-apart places again and again, with no name for a habit to keep.
    fn wander(&self) {
        let (volume, mut block) = (self.adapter.volume.serving(Context::program(1)), Buffer::zeroed(4096));
        for step in 0..120 {
            let span = crate::address::Span::new(
                Block(volume.usable().start.0 + step * 5 % 12 * 5000 + step * 7 % 100),
                1,
            );
            let subject = crate::ahead::Subject::File {
                object: 0,
                blocks: span.start.0..span.end().0,
                length: u64::MAX,
            };
            volume.demand(subject, &[span]).unwrap().read(span, &mut block).unwrap();
        }
    }

    /// Runs the timer until `has_happened`, and then `check`.
    fn run_timer(&self, mut has_happened: impl FnMut(Status) -> bool, check: impl FnOnce()) {
        std::thread::scope(|scope| {
            scope.spawn(|| self.adapter.run());
            let deadline = Instant::now() + Duration::from_secs(60);
            while !has_happened(self.adapter.status()) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(2));
            }
            check();
            self.adapter.volume.activity().close();
        });
    }

    fn replies(&self, request: Request, is_owner: bool) -> Vec<Reply> {
        let replies = Mutex::new(Vec::new());
        self.adapter.answer(request, is_owner, &|reply| {
            replies.lock().push(reply);
            true
        });
        replies.into_inner()
    }
}

fn sleeps(status: Status) -> bool {
    status.rounds > 0 && status.next_round == Schedule::AfterUse
}

#[test]
fn one_start_outlasts_its_mount_is_laid_down_unasked_and_then_nothing_is_written() {
    let rig = Rig::new(None);
    rig.start(1);
    rig.adapter.finish();
    rig.adapter.filesystem.close().unwrap();
    let (rig, mut writes) = (Rig::open(rig.device, Some(Duration::from_millis(30))), 0);
    rig.run_timer(sleeps, || {
        writes = rig.device.writes();
        std::thread::sleep(Duration::from_millis(200));
    });
    let status = rig.adapter.status();
    assert!(status.hot_blocks >= 4 * u64::from(FILES), "{status:?}");
    assert_eq!((status.rounds, rig.device.writes()), (1, writes));
    rig.start(2);
}

#[test]
fn the_first_start_and_the_latest_are_timed_kept_and_told_to_the_owner_alone() {
    let mut rig = Rig::new(None);
    // The requests of one start overlap, and that time counts once.
    for (id, seconds) in [(1, 900), (2, 500), (3, 100)] {
        rig.start_taking(id, Duration::from_secs(seconds));
        rig.adapter.finish();
        rig.adapter.filesystem.close().unwrap();
        rig = Rig::open(rig.device, None);
    }
    let starts = rig.adapter.status().measured_starts;
    let [start] = &starts[..] else { panic!("not one habit: {starts:?}") };
    assert_eq!([start.first_ms, start.latest_ms].map(|it| (it / 1e5).round()), [9.0, 1.0]);
    assert!(
        matches!(&rig.replies(Request::Status, false)[..], [Reply::Status(it)] if it.measured_starts.is_empty())
    );
}

#[test]
fn a_disk_that_never_rests_gets_its_rounds() {
    let rig = Rig::new(Some(Duration::from_millis(200)));
    let is_done = |status: Status| {
        rig.start(1);
        status.rounds > 0
    };
    rig.run_timer(is_done, || {});
    assert!(rig.adapter.status().rounds > 0);
}

#[test]
fn a_stopped_plan_is_finished_by_the_next_mount() {
    let rig = Rig::new(None);
    rig.start(1);
    rig.wander();
    let forced = Task { force: true, ..Task::default() };
    let planned = rig.adapter.optimize(Task { dry_run: true, ..forced }, &|_| true).unwrap();
    let stopped =
        rig.adapter.optimize(forced, &|stage| !matches!(stage, Stage::Exchanging { total: 1.., .. }));
    assert!(matches!(stopped, Err(Error::Stopped)) && rig.adapter.status().interrupted, "{planned:?}");

    let rig = Rig::open(Arc::new(rig.device.after_power_cut(1)), Some(Duration::from_millis(30)));
    rig.run_timer(sleeps, || {});
    let status = rig.adapter.status();
    assert!(
        !status.interrupted && status.exchanges >= planned.exchanges && status.hot_blocks > 0,
        "{status:?}"
    );
    rig.start(2);
}

#[test]
fn a_dry_run_moves_nothing() {
    let rig = Rig::new(None);
    rig.start(1);
    let (before, watched) = (rig.adapter.volume.current_placement(), AtomicBool::new(false));
    let report = rig.adapter.optimize(DRY_RUN, &|_| watched.swap(true, SeqCst) | true).unwrap();
    assert!(report.blocks_in > 0 && report.moving_ms > 0.0 && watched.into_inner());
    assert_eq!((rig.adapter.volume.current_placement(), rig.adapter.status().rounds), (before, 0));
}

#[test]
fn a_stranger_gets_the_status_but_neither_the_trace_nor_the_habits_nor_a_round() {
    let rig = Rig::new(None);
    rig.start(1);
    assert!(matches!(rig.replies(Request::Status, false)[..], [Reply::Status(_)]));
    assert!(matches!(rig.replies(Request::Trace, true)[..], [Reply::Accesses(_), Reply::EndOfTrace]));
    let export = Steering::Export { name: None };
    for request in
        [Request::Trace, Request::Optimize(DRY_RUN), Request::Habits(Steering::List), Request::Habits(export)]
    {
        assert!(matches!(rig.replies(request, false)[..], [Reply::Failed(_)]));
    }
}

#[test]
fn a_record_that_cannot_be_decoded_counts_as_lost() {
    let rig = Rig::new(None);
    rig.adapter.volume.store_learned(&[2, 0xff, 0xff, 0xff]).unwrap();
    assert_eq!(rig.adapter.status().last_round, None);
    assert!(rig.adapter.optimize(Task::default(), &|_| true).is_ok());
}

#[test]
fn the_log_follows_data_that_is_moved() {
    let rig = Rig::new(None);
    rig.wander();
    let volume = &rig.adapter.volume;
    let first = crate::address::Span::covering(volume.accesses().unwrap()[0].offset, 1);
    volume.note_moved(first, first.start + 10_000);
    volume.note_moved(crate::address::Span::new(first.start + 9_999, 2), first.start + 20_000);
    let log = volume.accesses().unwrap();
    assert_eq!((log.len(), log[0].offset), (120, (first.start + 20_001).offset()));
}

#[test]
fn the_habits_of_the_last_format_are_kept_and_are_everybody_s() {
    let rig = Rig::new(None);
    // Version 2: one habit's name, program, chain, starts, time, no pin, no figures, two sizes, no steps, and no reports.
    let record = [&[2, 1, 1, b'a', 1, b'b', 7, 3][..], &[0; 8], &[0, 0, 9, 9, 0], &[0; 4]].concat();
    rig.adapter.volume.store_learned(&record).unwrap();
    let habit = rig.adapter.keeper.memory().library.habits[0].clone();
    assert_eq!(
        (&*habit.name, &*habit.program, habit.chain, habit.starts, habit.user),
        ("a", "b", 7, 3, None)
    );
}
