//! Carries out the reads that the policy in `ahead` asks for.

mod fetched;
mod route;
#[cfg(test)]
mod tests;

pub(super) use fetched::{Fetch, Fetched, Held};

use super::Context;
use super::mirror::{Member, Members};
use crate::address::{BLOCK_BYTES, Span};
use crate::ahead::{Advice, Asker, Coming, FilePart, Neighbours, Plan, Policy, Reason, Request};
use crate::device::Device;
use crate::drive::Profile;
use fetched::{Queued, carry_out};
use parking_lot::Mutex;
use route::route;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(super) struct Prefetcher {
    members: Arc<Members>,
    /// Its drive models are slow, so it has a lock that no write takes.
    neighbours: Mutex<Neighbours>,
    policy: Mutex<Policy<Fetched>>,
    is_started: AtomicBool,
}

/// Reads homes or slots ahead, by `read` for the blocks in which they are stored.
fn read_stored(
    member: &Member,
    span: Span,
    buffer: &mut [u8],
    read: impl Fn(Span, &mut [u8]) -> bool,
) -> bool {
    let read = |stored, into: &mut [u8]| member.disk.around_bad(stored, into, &read).then_some(()).ok_or(());
    member.copies.frames().read(span, buffer, read).is_ok()
}

impl Prefetcher {
    pub fn new(members: Arc<Members>, profile: &Profile, buffer_blocks: u64) -> Self {
        let disk = members.leader().disk.clone();
        let policy = Policy::new(profile, disk.usable, disk.superblock().hot_area(), buffer_blocks);
        let policy = if disk.raw.device().caches_writes() { policy.with_parking() } else { policy };
        let neighbours = Mutex::new(Neighbours::new(profile, buffer_blocks));
        Self { members, neighbours, policy: Mutex::new(policy), is_started: false.into() }
    }

    /// From now on the disk's queue reads ahead. Until then the caller does that reading itself.
    pub fn start(&self) -> std::io::Result<()> {
        self.members
            .all()
            .iter()
            .try_for_each(|member| member.disk.raw.queue.start())
            .map(|()| self.is_started.store(true, SeqCst))
    }

    /// Makes a read as a wait of the caller's, unless it is being made already.
    fn take_on(&self, context: &Context, fetch: &Fetch) {
        let member = fetch.data.member();
        carry_out(fetch, |span, buffer| {
            let read =
                |it: &Member, part, into: &mut [u8]| self.members.read_on(context, it, part, into).is_ok();
            member.is_some_and(|it| read_stored(&it, span, buffer, |part, into| read(&it, part, into)))
        });
    }

    fn advise(&self, request: &Request) -> Advice {
        let placement = self.members.leader().disk.placement();
        self.neighbours.lock().advise(request, &placement)
    }

    /// Plans a request, and makes the reads that it must wait for. What is left in the plan's `later`
    /// is to be begun once the request's own reads at home have ended.
    pub fn plan(&self, context: &Context, request: &Request) -> Plan<Fetched> {
        let advice = self.advise(request);
        let (planner, heads) = match self.members.choice() {
            // A disk that has only just caught up has no copies yet.
            Ok([first, second]) => (if first.copies.served().is_empty() { second } else { first }, 2),
            Err(only) => (only, 1),
        };
        let (served, mut policy) = (planner.copies.served(), self.policy.lock());
        policy.set_heads(heads);
        let mut plan = policy.read(request, &served, advice);
        route(&self.members, Some((&planner, &served)), &plan.now, false);
        route(&self.members, Some((&planner, &served)), &plan.later, true);
        plan.now.iter().for_each(|fetch| fetch.data.is_begun.store(true, SeqCst));
        // Reads ahead keep the policy's order, and let the request's own go first.
        let is_held = plan.held.iter().map(|held| held.home.len).sum::<u64>()
            == request.spans.iter().map(|span| span.len).sum::<u64>();
        if is_held && plan.now.is_empty() && self.is_started.load(SeqCst) {
            self.begin(std::mem::take(&mut plan.later));
        }
        drop((policy, served));
        plan.now.iter().for_each(|fetch| self.take_on(context, fetch));
        if is_held || matches!(request.asker, Asker::Walker(_)) {
            self.begin(std::mem::take(&mut plan.later));
        }
        plan
    }

    /// Follows a request that the disk does not serve, and plans no read.
    pub fn overhear(&self, request: &Request) -> Plan<Fetched> {
        if !matches!(request.asker, Asker::Program(_)) {
            return Plan::new(<_>::default());
        }
        let (cost, leader) = (self.advise(request).cost, self.members.leader());
        let served = leader.copies.served();
        Plan { following: self.policy.lock().overhear(request, &served, cost), ..Plan::new(cost) }
    }

    /// Reads ahead for a stream, given where the blocks lie that it is coming to.
    pub fn stream(&self, coming: &Coming, pieces: &[FilePart]) {
        let mut policy = self.policy.lock();
        let fetches = policy.stream(coming, pieces);
        route(&self.members, None, &fetches, true);
        drop(policy);
        self.begin(fetches);
    }

    /// Lets go of blocks that have been written, or that their reader now has.
    pub fn forget(&self, span: Span) {
        self.policy.lock().release(span);
    }

    /// Waits for blocks, whose read may be among those that a request has put off. It takes that read
    /// over from the queue, unless that would break into the turns that a long stream is waiting for.
    pub fn wait_for(&self, context: &Context, held: &Held, put_off: &[Fetch]) {
        let fetch = &held.0.fetch;
        if !fetch.data.is_begun.load(SeqCst) {
            self.begin(put_off.iter().chain([fetch]).cloned());
        }
        let is_urgent = match fetch.reason {
            Reason::Stream(lane) => {
                fetch.data.member().is_none_or(|it| lane.patience_ms < it.disk.costs.reaching_ms)
            }
            Reason::Bulk(_) => false,
            Reason::Chain(_) | Reason::Near => !matches!(context.asker, Asker::Walker(_)),
        };
        if is_urgent {
            self.take_on(context, fetch);
        }
        if !held.has_ended() {
            (context.before_waiting)();
        }
        held.wait();
    }

    /// Fills `buffer` with blocks that were left with the kernel, and returns whether they were.
    pub fn collect(&self, held: &Held, buffer: &mut [u8]) -> bool {
        let fetch = &held.0.fetch;
        matches!(fetch.reason, Reason::Bulk(_))
            && fetch.data.result.get().is_some_and(Option::is_some)
            && fetch.data.member().is_some_and(|it| {
                it.disk.read_by(held.0.home, buffer, |offset, part| it.disk.device.read_kept(offset, part))
            })
    }

    /// Begins those that have not begun.
    pub fn begin(&self, fetches: impl IntoIterator<Item = Fetch>) {
        for fetch in fetches.into_iter().filter(|fetch| !fetch.data.is_begun.swap(true, SeqCst)) {
            let queued = Queued(Arc::downgrade(&fetch));
            let Some(member) = fetch.data.member() else { continue };
            let supply = move |device: &dyn Device| {
                let Some(fetch) = queued.0.upgrade() else { return false };
                let Some(member) = fetch.data.member() else { return false };
                let read = |offset, part: &mut [u8]| match fetch.reason {
                    Reason::Bulk(_) => device.read_and_keep(offset, part),
                    _ => device.read_at(offset, part),
                };
                carry_out(&fetch, |span, buffer| {
                    read_stored(&member, span, buffer, |part, into| member.disk.read_by(part, into, read))
                })
            };
            if self.is_started.load(SeqCst) {
                let (sweep, queue) = (fetch.sweep(), &member.disk.raw.queue);
                let offset = member.disk.locate(Span::new(sweep.start, 1))[0].start.offset();
                queue.submit(fetch.reason.lane(), offset, sweep.len * BLOCK_BYTES, Box::new(supply));
            } else {
                supply(member.disk.raw.device());
            }
        }
    }
}
