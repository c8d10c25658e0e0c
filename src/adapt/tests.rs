use super::*;
use crate::device::MemoryDevice;
use crate::layout::{BLOCK_SIZE, Span};
use crate::volume::{Error, Format, Options, Requester};
use std::sync::atomic::AtomicBool;
use std::time::Instant;

const DRY_RUN: Task = Task { dry_run: true, force: false, only: None };

struct AllInUse;

impl Host for AllInUse {
    fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        Ok(vec![span])
    }

    fn proceed(&self) -> bool {
        true
    }
}

struct Rig {
    device: Arc<MemoryDevice>,
    adapter: Adapter,
}

impl Rig {
    /// A volume with a dozen far-apart files, each filled with its number.
    fn new(interval: Option<Duration>) -> Self {
        let device = Arc::new(MemoryDevice::new(256 << 20));
        let superblock = Format::default().superblock(256 << 20).unwrap();
        Volume::create(device.clone(), superblock.clone(), Options::default()).unwrap();
        superblock.write(&*device).unwrap();
        let rig = Self::open(device, interval);
        for (file, number) in rig.files().zip(1..) {
            rig.adapter.volume.write(file.start, &[number; 4 * BLOCK_SIZE]).unwrap();
        }
        rig.adapter.volume.flush().unwrap();
        rig
    }

    fn open(device: Arc<MemoryDevice>, interval: Option<Duration>) -> Self {
        let volume = Arc::new(Volume::open(device.clone(), Options::default()).unwrap());
        Self {
            device,
            adapter: Adapter::new(
                volume,
                Arc::new(AllInUse),
                Settings { interval, profile: Profile::default() },
            ),
        }
    }

    fn files(&self) -> impl Iterator<Item = Span> {
        let usable = self.adapter.volume.usable();
        (0..12).map(move |number| Span::new(usable.start + number * 5 % 12 * (usable.len / 12), 4))
    }

    fn read_and_compare(&self, times: u32) {
        for process in 1..=times {
            for (file, number) in self.files().zip(1..) {
                let mut data = [0; 4 * BLOCK_SIZE];
                Requester::new(process).serve(|| self.adapter.volume.read(file.start, &mut data)).unwrap();
                assert!(data.iter().all(|&byte| byte == number));
            }
        }
    }

    /// Runs the timer until it has finished a round and gone to sleep, and then `check`.
    fn after_unasked_round(&self, check: impl FnOnce()) {
        std::thread::scope(|scope| {
            let timer = scope.spawn(|| self.adapter.run());
            let deadline = Instant::now() + Duration::from_secs(60);
            let sleeps = |status: Status| status.rounds > 0 && status.next_round == Schedule::AfterUse;
            while !sleeps(self.adapter.status()) && !timer.is_finished() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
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

#[test]
fn a_habit_is_rearranged_unasked_and_then_nothing_is_written() {
    let rig = Rig::new(Some(Duration::from_millis(30)));
    rig.read_and_compare(3);
    let mut writes = 0;
    rig.after_unasked_round(|| {
        writes = rig.device.writes();
        std::thread::sleep(Duration::from_millis(200));
    });
    let status = rig.adapter.status();
    assert!(status.exchanges > 0 && status.hot_blocks > 0, "{status:?}");
    assert_eq!((status.rounds, rig.device.writes()), (1, writes));
    rig.read_and_compare(1);
}

#[test]
fn a_stopped_plan_is_finished_by_the_next_mount() {
    let rig = Rig::new(None);
    rig.read_and_compare(3);
    let planned = rig.adapter.optimize(DRY_RUN, &|_| true).unwrap();
    let stopped = rig.adapter.optimize(Task::default(), &|stage| stage == Stage::Planning);
    assert!(matches!(stopped, Err(Error::Stopped)) && rig.adapter.status().interrupted);

    let rig = Rig::open(Arc::new(rig.device.after_power_cut(1)), Some(Duration::from_millis(30)));
    rig.after_unasked_round(|| {});
    let status = rig.adapter.status();
    assert_eq!((status.exchanges, status.hot_blocks), (planned.exchanges, planned.blocks_in));
    assert!(!status.interrupted && status.exchanges > 0);
    rig.read_and_compare(1);
}

#[test]
fn a_dry_run_moves_nothing() {
    let rig = Rig::new(None);
    rig.read_and_compare(3);
    let (before, watched) = (rig.adapter.volume.current_placement(), AtomicBool::new(false));
    let report = rig.adapter.optimize(DRY_RUN, &|_| watched.swap(true, SeqCst) | true).unwrap();
    assert!(report.moves() && report.moving_ms > 0.0 && watched.into_inner());
    assert_eq!((rig.adapter.volume.current_placement(), rig.adapter.status().rounds), (before, 0));
}

#[test]
fn a_stranger_gets_the_status_but_neither_the_trace_nor_a_round() {
    let rig = Rig::new(None);
    rig.read_and_compare(1);
    assert!(matches!(rig.replies(Request::Status, false)[..], [Reply::Status(_)]));
    assert!(matches!(rig.replies(Request::Trace, true)[..], [Reply::Accesses(_), Reply::EndOfTrace]));
    for request in [Request::Trace, Request::Optimize(DRY_RUN)] {
        assert!(matches!(rig.replies(request, false)[..], [Reply::Failed(_)]));
    }
}

#[test]
fn a_record_that_cannot_be_decoded_counts_as_lost() {
    let rig = Rig::new(None);
    rig.adapter.volume.store_learned(&[1, 0xff, 0xff, 0xff]).unwrap();
    assert_eq!(rig.adapter.status().last_round, None);
    assert!(rig.adapter.optimize(Task::default(), &|_| true).is_ok());
}
