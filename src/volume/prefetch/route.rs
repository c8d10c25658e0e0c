//! Which disk makes each read ahead. A long run of them is shared between the two of a mirror.

use super::Fetch;
use crate::address::{Slot, Span};
use crate::ahead::CopyIndex;
use crate::drive::Heads;
use crate::volume::mirror::{Member, Members};
use std::sync::Arc;

/// The member whose table of copies a read is planned by, with that table.
pub(super) type Planner<'a> = (&'a Arc<Member>, &'a CopyIndex);

/// Whether `member` has what `fetch` is to read. Slots hold the same only where two tables agree.
fn has(member: &Member, planner: Option<Planner>, fetch: &Fetch) -> bool {
    let Some((planner, planned)) = planner.filter(|(planner, _)| planner.seat != member.seat) else {
        return true;
    };
    let area = planner.disk.placement().hot_area;
    let slots = |span: Span| Slot(span.start - area.start)..Slot(span.end() - area.start);
    // Waiting for a second table could close a circle with one who plans by that.
    let agrees = |span| {
        member
            .copies
            .table
            .try_served()
            .is_some_and(|own| own.in_slots(slots(span)).eq(planned.in_slots(slots(span))))
    };
    fetch.sources.iter().filter_map(|source| source.overlap(area)).all(agrees)
}

/// Gives each of `fetches`, which are to be made in this order, its disk. They `may_overlap` in time
/// unless one thread makes them all.
pub(super) fn route(members: &Members, planner: Option<Planner>, fetches: &[Fetch], may_overlap: bool) {
    let give = |fetches: &[Fetch], member: &Arc<Member>| {
        for fetch in fetches {
            let member =
                planner.filter(|_| !has(member, planner, fetch)).map_or(member, |(planner, _)| planner);
            fetch.data.member.get_or_init(|| Arc::downgrade(member));
        }
    };
    let Some(first) = fetches.first().map(|fetch| fetch.sweep().start) else { return };
    let both = match members.choice() {
        Ok(both) => both,
        Err(only) => return give(fetches, &only),
    };
    let sooner = members.sooner(&both, first);
    let (own, other, mut count) = (&both[sooner], &both[1 - sooner], fetches.len());
    if may_overlap && count > 1 {
        let (costs, middle) = (&own.disk.costs, other.prospect(fetches[count / 2].sweep().start));
        let blocks = fetches.iter().map(|fetch| fetch.sweep().len).sum();
        let mut left = Heads::first_part(costs, blocks, own.prospect(first).wait_ms(costs), middle);
        let takes = |fetch: &&Fetch| {
            let before = left;
            left = left.saturating_sub(fetch.sweep().len);
            before > fetch.sweep().len / 2
        };
        count = fetches.iter().take_while(takes).count().max(1);
    }
    give(&fetches[..count], own);
    give(&fetches[count..], other);
}
