use super::*;
use crate::device::MemoryDevice;
use crossbeam_channel::bounded;
use std::ops::Range;
use std::thread;
use std::time::Duration;

const SIZE: u64 = 1 << 30;
const MIB: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
enum Event {
    Read(u64),
    Sent(Range<u64>),
    Flush,
}

/// Notes what reaches the drive, which waits while the test holds the lock. Offset 0 is unreadable.
#[derive(Default)]
struct Gate {
    events: Mutex<Vec<Event>>,
    read_time: Duration,
}

impl Device for Gate {
    fn read_at(&self, offset: u64, _: &mut [u8]) -> io::Result<()> {
        thread::sleep(self.read_time);
        if offset == 0 {
            return Err(io::ErrorKind::Unsupported.into());
        }
        self.events.lock().push(Event::Read(offset / MIB));
        Ok(())
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn caches_writes(&self) -> bool {
        true
    }

    fn write_back(&self, runs: &[Range<u64>]) {
        self.events.lock().extend(runs.iter().cloned().map(Event::Sent));
    }

    fn flush(&self) -> io::Result<()> {
        self.events.lock().push(Event::Flush);
        Ok(())
    }

    fn discard(&self, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn size(&self) -> u64 {
        SIZE
    }
}

fn gated(read_time: Duration, policy: Option<Policy>) -> (Arc<Gate>, Queue) {
    let gate = Arc::new(Gate { read_time, ..Gate::default() });
    (gate.clone(), Queue::new(gate, &Profile::default(), policy))
}

#[test]
fn waiting_threads_go_in_the_policys_order_even_after_a_failure() {
    let (gate, queue) = &gated(Duration::ZERO, Some(Policy::Clook));
    assert!(queue.read(Class::Wait, 0, &mut [0; 4096]).is_err());
    thread::scope(|scope| {
        let _closed = gate.events.lock();
        for (waiting, mebibytes) in [30, 50, 10, 40, 20].into_iter().enumerate() {
            scope.spawn(move || queue.read(Class::Wait, mebibytes * MIB, &mut [0; 4096]).unwrap());
            while queue.0.order.as_ref().unwrap().waiting() != Some(waiting) {
                thread::yield_now();
            }
        }
    });
    assert_eq!(*gate.events.lock(), [30, 40, 50, 10, 20].map(Event::Read));
}

#[test]
fn every_thread_reads_back_its_own_writes_under_every_policy() {
    for &policy in Policy::all() {
        let queue = &Queue::new(Arc::new(MemoryDevice::new(SIZE)), &Profile::default(), Some(policy));
        thread::scope(|scope| {
            for thread in 0..8 {
                scope.spawn(move || {
                    for round in 0..30 {
                        let (offset, data) = ((round * 8 + thread) << 18, [(round + thread) as u8; 4096]);
                        let mut found = [0xff; 4096];
                        queue.write(Class::Wait, offset, &data, || {}).unwrap();
                        queue.read(Class::Wait, offset, &mut found).unwrap();
                        assert_eq!(found, data);
                    }
                });
            }
        });
        assert_eq!(queue.0.order.as_ref().unwrap().waiting(), None);
    }
}

#[test]
fn a_writer_is_held_to_what_a_flush_could_write_in_time_and_goes_on_when_the_drive_does() {
    static IS_HELD: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
    let ((gate, queue), written) = (&gated(Duration::ZERO, None), &Mutex::new(0));
    let announce = || IS_HELD.store(true, std::sync::atomic::Ordering::SeqCst);
    thread::scope(|scope| {
        let _closed = gate.events.lock();
        scope.spawn(move || {
            for piece in 0..1000 {
                queue.write(Class::Wait, piece * MIB, &[0; MIB as usize], announce).unwrap();
                *written.lock() += 1;
            }
        });
        while !IS_HELD.load(std::sync::atomic::Ordering::SeqCst) {
            thread::yield_now();
        }
        assert!((100..200).contains(&*written.lock()));
    });
    assert_eq!(*written.lock(), 1000);
}

#[test]
fn an_idle_drive_is_sent_a_short_run_and_a_busy_one_is_not() {
    let (gate, queue) = gated(Duration::ZERO, None);
    queue.0.state.lock().writing.written_at_ms = f64::MAX;
    queue.write(Class::Wait, 64 * MIB, &vec![0; 2 * MIB as usize], || {}).unwrap();
    queue.flush(Class::Wait).unwrap();
    queue.write(Class::Wait, 32 * MIB, &vec![0; 2 * MIB as usize], || {}).unwrap();
    queue.0.has_progressed.wait_while_for(
        &mut queue.0.state.lock(),
        |_| gate.events.lock().len() < 2,
        Duration::from_secs(60),
    );
    assert_eq!(*gate.events.lock(), [Event::Flush, Event::Sent(32 * MIB..34 * MIB)]);
}

#[test]
fn beside_a_reader_a_flush_first_sends_what_has_gathered_in_short_pieces() {
    let (gate, queue) = gated(Duration::from_millis(5), None);
    (1..4).for_each(|place| queue.read(Class::Wait, place * MIB, &mut [0; 4096]).unwrap());
    queue.0.state.lock().read_at_ms = f64::MAX;
    queue.write(Class::Wait, 64 * MIB, &vec![0; 6 * MIB as usize], || {}).unwrap();
    queue.flush(Class::Wait).unwrap();
    let events = gate.events.lock();
    let sent = events
        .iter()
        .filter_map(|it| if let Event::Sent(run) = it { Some(run.end - run.start) } else { None });
    assert!(sent.clone().sum::<u64>() == 6 * MIB && sent.max() < Some(2 * MIB), "{events:?}");
    assert_eq!(events.last(), Some(&Event::Flush));
}

#[test]
fn a_writer_s_own_reads_do_not_slow_its_write_back() {
    for (class, is_contended) in [(Class::Change, false), (Class::Wait, true)] {
        let (_, queue) = gated(Duration::from_millis(5), None);
        (1..4).for_each(|place| queue.read(class, place * MIB, &mut [0; 4096]).unwrap());
        let state = queue.0.state.lock();
        assert_eq!(state.is_contended(state.served_at_ms), is_contended);
    }
}

#[test]
fn settling_drops_queued_supply_and_waits_for_the_piece_in_hand() {
    let ((gate, queue), (begin, begun)) = (gated(Duration::from_millis(30), None), bounded(100));
    for place in 1..100 {
        let begin = begin.clone();
        let supply: Supply = Box::new(move |device| {
            begin.send(()).unwrap();
            device.read_at(place * MIB, &mut [0; 4096]).is_ok()
        });
        queue.submit(Lane::patient(1), place * MIB, 4096, supply);
    }
    drop(begin);
    begun.recv().unwrap();
    queue.settle();
    let reads = gate.events.lock().len();
    assert!(reads < 99 && reads == 1 + begun.iter().count());
    assert!(queue.backlog().0 < 1e-6);
}

#[test]
fn upkeep_goes_at_once_on_an_idle_disk_and_after_its_rest_on_one_that_is_never_idle() {
    let ((_, queue), mut upkeep) = (gated(Duration::ZERO, None), Upkeep::requested());
    queue.await_turn(&mut upkeep, |_| unreachable!());
    queue.0.state.lock().for_programs = 1;
    thread::sleep(Duration::from_millis(5));
    let resting = Instant::now();
    queue.await_turn(&mut upkeep, |time| (thread::sleep(time), true).1);
    assert!(resting.elapsed() >= Duration::from_millis(15));
}

#[test]
fn upkeep_owes_a_flush_after_a_turn_of_writing_which_scattered_blocks_soon_fill() {
    let (_, queue) = gated(Duration::ZERO, None);
    let blocks_until_owed = |class, stride: u64| {
        queue.flush(Class::Upkeep).unwrap();
        (0..10_000).position(|index| {
            queue.write(class, index * stride % SIZE, &[0; 4096], || {}).unwrap();
            queue.is_owed_flush()
        })
    };
    assert!(blocks_until_owed(Class::Upkeep, 37 * MIB).is_some_and(|blocks| (5..30).contains(&blocks)));
    assert!(blocks_until_owed(Class::Upkeep, 4096).is_some_and(|blocks| blocks > 2000));
    assert_eq!(blocks_until_owed(Class::Wait, 4096), None);
}
