//! Carries out the reads that the policy in `ahead` asks for.

#[cfg(test)]
mod tests;

use super::{Result, Volume, before_waiting, requester};
use crate::address::{BLOCK_SIZE, Span};
use crate::ahead::{self, Asker, Coming, Following, Piece, Request, Subject};
use crate::device::Buffer;
use crate::trace::Op;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

const MOST_SPARES: usize = 8;

/// The buffers of large fetches that have been used up. A stream would spend a tenth of its time on
/// getting new ones.
static SPARES: Mutex<Vec<Buffer>> = Mutex::new(Vec::new());
const LARGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Fetched {
    /// Set by whoever sees to it that the read is made. Nobody may wait for it before that.
    is_begun: AtomicBool,
    /// Set when the read has ended; `None` if it failed.
    result: OnceLock<Option<Buffer>>,
}

pub(super) type Fetch = Arc<ahead::Fetch<Fetched>>;
/// Is told, before its request is answered, that a program has begun its habit.
pub type Follower = Box<dyn Fn(Following) + Send + Sync>;

fn room(bytes: usize) -> Buffer {
    let mut spares = SPARES.lock();
    let spare = spares.iter().position(|spare| (bytes..bytes + bytes / 8).contains(&spare.len()));
    let spare = spare.map(|index| spares.swap_remove(index));
    drop(spares);
    spare.unwrap_or_else(|| Buffer::zeroed(bytes))
}

fn give_back(buffer: Buffer) {
    if buffer.len() >= LARGE_BYTES {
        let mut spares = SPARES.lock();
        let _oldest = (spares.len() == MOST_SPARES).then(|| spares.remove(0));
        spares.push(buffer);
    }
}

impl Drop for Fetched {
    fn drop(&mut self) {
        self.result.take().flatten().into_iter().for_each(give_back);
    }
}

fn bytes(blocks: u64) -> usize {
    blocks as usize * BLOCK_SIZE
}

/// Consecutive blocks that were read ahead.
pub struct Held(ahead::Held<Fetched>);

impl Held {
    /// Waits for the read, and returns these blocks unless it failed.
    pub fn wait(&self) -> Option<&[u8]> {
        let result = &self.0.fetch.data.result;
        if result.get().is_none() {
            before_waiting();
        }
        Some(&result.wait().as_ref()?[bytes(self.0.index)..][..bytes(self.0.home.len)])
    }
}

/// A request that is being served. Its blocks may come from a copy, so the caller checks them, and
/// turns to [`Volume::read`] and [`Volume::copies_of`] for any that is wrong.
pub struct Demand<'a> {
    volume: &'a Volume,
    held: Vec<ahead::Held<Fetched>>,
    /// Begun once the request's own reads at home have ended, or when any request needs them.
    later: Vec<Fetch>,
    pub coming: Option<Coming>,
    _in_flight: Option<super::activity::InFlight<'a>>,
}

impl Drop for Demand<'_> {
    fn drop(&mut self) {
        if !self.held.is_empty() {
            let mut reading = self.volume.reading.lock();
            self.held.iter().for_each(|held| reading.policy.release(held.home));
        }
        self.volume.enqueue(std::mem::take(&mut self.later));
    }
}

impl Demand<'_> {
    /// Fills `buffer` with `span`, one of the request's. Blocks that one fetch has all brought are
    /// returned instead, which saves a copy.
    pub fn read(&self, span: Span, buffer: &mut [u8]) -> Result<Option<Held>> {
        let part = |part: Span| bytes(part.start - span.start)..bytes(part.end() - span.start);
        let mut next = span.start;
        for held in self.held.iter().filter_map(|held| Some(Held(held.narrowed(held.home.overlap(span)?)))) {
            if !held.0.fetch.data.is_begun.load(SeqCst) {
                self.volume.enqueue(self.later.iter().chain([&held.0.fetch]).cloned());
            }
            let (home, Some(data)) = (held.0.home, held.wait()) else { continue };
            if home == span {
                return Ok(Some(held));
            }
            buffer[part(home)].copy_from_slice(data);
            self.volume.read(next, &mut buffer[part(Span::between(next, home.start))])?;
            next = next.max(home.end());
        }
        self.volume.read(next, &mut buffer[part(Span::between(next, span.end()))]).map(|()| None)
    }
}

impl Volume {
    /// Starts the thread that reads ahead. Without it the caller does that reading itself.
    ///
    /// There is one, because a drive may serve two reads of a stream out of order and lose a turn on each.
    pub fn start_prefetching(self: &Arc<Self>) -> std::io::Result<()> {
        // A fetch for each four blocks of the buffer is more than any plan makes.
        let room = (self.options.read_ahead_bytes as usize / bytes(4)).clamp(64, 1 << 14);
        let (sender, receiver) = crossbeam_channel::bounded::<Fetch>(room);
        let volume = Arc::downgrade(self);
        std::thread::Builder::new().name("prefetch".into()).spawn(move || {
            while let Some((fetch, volume)) = receiver.recv().ok().zip(volume.upgrade()) {
                // Unless the buffer or a request has it too, it was dropped while it waited.
                if Arc::strong_count(&fetch) > 1 && !volume.activity.is_closed() {
                    volume.fetch(&fetch);
                }
                fetch.data.result.get_or_init(|| None);
            }
        })?;
        self.fetch_queue.get_or_init(|| sender);
        Ok(())
    }

    pub fn set_follower(&self, follower: Follower) {
        self.follower.get_or_init(|| follower);
    }

    /// Begins to serve a read of `spans`, and starts on what is likely to be wanted next.
    pub fn demand(&self, subject: Subject, spans: &[Span]) -> Result<Demand<'_>> {
        spans.iter().try_for_each(|span| self.span(span.start, bytes(span.len)).map(drop))?;
        let (asker, time_us) = (requester::asker(), self.now_us());
        let in_flight = (asker != Asker::Upkeep).then(|| self.activity.begin());
        if let (Asker::Program([(process, _), _]), true) = (asker, self.is_logging()) {
            spans.iter().for_each(|&span| self.log.record(time_us, Op::Read, span, process));
        }
        let request = Request { time_s: time_us as f64 / 1e6, asker, subject, spans };
        let mut reading = self.reading.lock();
        let mut plan = reading.policy.read(&request);
        plan.now.iter().for_each(|fetch| fetch.data.is_begun.store(true, SeqCst));
        // Reads ahead keep the policy's order, and let the request's own go first.
        let is_held = plan.held.iter().map(|held| held.home.len).sum::<u64>()
            == spans.iter().map(|span| span.len).sum::<u64>();
        if is_held && plan.now.is_empty() && self.fetch_queue.get().is_some() {
            self.enqueue(std::mem::take(&mut plan.later));
        }
        drop(reading);
        requester::note_cost(plan.cost);
        for fetch in &plan.now {
            self.quick_reads.wait_for(|| self.fetch(fetch));
        }
        if is_held || matches!(asker, Asker::Walker(_)) {
            self.enqueue(std::mem::take(&mut plan.later));
        }
        let demand = Demand {
            volume: self,
            held: plan.held,
            later: plan.later,
            coming: plan.coming,
            _in_flight: in_flight,
        };
        if let Some((following, follower)) = plan.following.zip(self.follower.get()) {
            follower(following);
        }
        Ok(demand)
    }

    /// Reads ahead for a stream, given where the blocks lie that it is coming to.
    pub fn stream(&self, coming: &Coming, pieces: &[Piece]) {
        let fetches = self.reading.lock().policy.stream(coming, pieces);
        self.enqueue(fetches);
    }

    /// Begins those that have not begun. One that finds the queue full counts as failed, and its blocks
    /// are read when asked for.
    fn enqueue(&self, fetches: impl IntoIterator<Item = Fetch>) {
        for fetch in fetches.into_iter().filter(|fetch| !fetch.data.is_begun.swap(true, SeqCst)) {
            match self.fetch_queue.get().map(|queue| queue.try_send(fetch.clone())) {
                Some(Ok(())) => {}
                Some(Err(_)) => drop(fetch.data.result.set(None)),
                None => self.fetch(&fetch),
            }
        }
    }

    fn fetch(&self, fetch: &Fetch) {
        let sweep = fetch.sweep();
        let mut swept = room(bytes(sweep.len));
        let is_read = self.read_logical(sweep, &mut swept[..bytes(sweep.len)]).is_ok();
        if is_read && fetch.blocks() < sweep.len {
            let (mut kept, mut filled) = (room(bytes(fetch.blocks())), 0);
            for source in &fetch.sources {
                let part = &swept[bytes(source.start - sweep.start)..][..bytes(source.len)];
                kept[filled..][..part.len()].copy_from_slice(part);
                filled += part.len();
            }
            give_back(std::mem::replace(&mut swept, kept));
        }
        fetch.data.result.get_or_init(|| is_read.then_some(swept));
    }
}
