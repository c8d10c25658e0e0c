//! Carries out the reads that the policy in `ahead` asks for.

mod fetched;
#[cfg(test)]
mod tests;

pub use fetched::Held;
pub(super) use fetched::{Fetch, Fetched};

use super::Context;
use super::copies::Copies;
use super::disk::MappedDisk;
use crate::address::Span;
use crate::ahead::{Asker, Coming, Neighbours, Piece, Plan, Policy, Request};
use crate::drive::Profile;
use crossbeam_channel::Sender;
use fetched::carry_out;
use parking_lot::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

pub(super) struct Prefetcher {
    disk: Arc<MappedDisk>,
    /// Its drive models are slow, so it has a lock that no write takes.
    neighbours: Mutex<Neighbours>,
    policy: Mutex<Policy<Fetched>>,
    buffer_blocks: u64,
    queue: OnceLock<Sender<Fetch>>,
}

impl Prefetcher {
    pub fn new(disk: Arc<MappedDisk>, profile: &Profile, buffer_blocks: u64) -> Self {
        let policy = Policy::new(profile, disk.usable, disk.superblock().hot_area(), buffer_blocks);
        let neighbours = Mutex::new(Neighbours::new(profile, buffer_blocks));
        Self { disk, neighbours, policy: Mutex::new(policy), buffer_blocks, queue: OnceLock::new() }
    }

    /// Starts the thread that reads ahead. Without it the caller does that reading itself.
    ///
    /// There is one, because a drive may serve two reads of a stream out of order and lose a turn on each.
    pub fn start(&self) -> std::io::Result<()> {
        // A fetch for each four blocks of the buffer is more than any plan makes.
        let (sender, receiver) =
            crossbeam_channel::bounded::<Fetch>((self.buffer_blocks as usize / 4).clamp(64, 1 << 14));
        let disk = Arc::downgrade(&self.disk);
        std::thread::Builder::new().name("prefetch".into()).spawn(move || {
            while let Some((fetch, disk)) = receiver.recv().ok().zip(disk.upgrade()) {
                // Unless the buffer or a request has it too, it was dropped while it waited.
                if Arc::strong_count(&fetch) > 1 {
                    carry_out(&Context::default(), &disk, &fetch);
                }
                fetch.data.result.get_or_init(|| None);
            }
        })?;
        self.queue.get_or_init(|| sender);
        Ok(())
    }

    /// Plans a request, and makes the reads that it must wait for. What is left in the plan's `later`
    /// is to be begun once the request's own reads at home have ended.
    pub fn plan(&self, context: &Context, copies: &Copies, request: &Request) -> Plan<Fetched> {
        let advice = self.neighbours.lock().advise(request);
        let (served, mut policy) = (copies.served(), self.policy.lock());
        let mut plan = policy.read(request, &served, advice);
        plan.now.iter().for_each(|fetch| fetch.data.is_begun.store(true, SeqCst));
        // Reads ahead keep the policy's order, and let the request's own go first.
        let is_held = plan.held.iter().map(|held| held.home.len).sum::<u64>()
            == request.spans.iter().map(|span| span.len).sum::<u64>();
        if is_held && plan.now.is_empty() && self.queue.get().is_some() {
            self.begin(std::mem::take(&mut plan.later));
        }
        drop((policy, served));
        plan.now.iter().for_each(|fetch| carry_out(context, &self.disk, fetch));
        if is_held || matches!(request.asker, Asker::Walker(_)) {
            self.begin(std::mem::take(&mut plan.later));
        }
        plan
    }

    /// Reads ahead for a stream, given where the blocks lie that it is coming to.
    pub fn stream(&self, coming: &Coming, pieces: &[Piece]) {
        let fetches = self.policy.lock().stream(coming, pieces);
        self.begin(fetches);
    }

    /// Lets go of blocks that have been written, or that their reader now has.
    pub fn forget(&self, span: Span) {
        self.policy.lock().release(span);
    }

    /// Waits for blocks, whose read may be among those that a request has put off.
    pub fn wait_for<'a>(&self, context: &Context, held: &'a Held, put_off: &[Fetch]) -> Option<&'a [u8]> {
        if !held.0.fetch.data.is_begun.load(SeqCst) {
            self.begin(put_off.iter().chain([&held.0.fetch]).cloned());
        }
        if !held.has_ended() {
            (context.before_waiting)();
        }
        held.wait()
    }

    /// Begins those that have not begun. One that finds the queue full counts as failed, and its blocks
    /// are read when asked for.
    pub fn begin(&self, fetches: impl IntoIterator<Item = Fetch>) {
        for fetch in fetches.into_iter().filter(|fetch| !fetch.data.is_begun.swap(true, SeqCst)) {
            match self.queue.get().map(|queue| queue.try_send(fetch.clone())) {
                Some(Ok(())) => {}
                Some(Err(_)) => drop(fetch.data.result.set(None)),
                None => carry_out(&Context::default(), &self.disk, &fetch),
            }
        }
    }
}
