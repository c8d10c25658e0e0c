//! Habits from a block trace, which is one large file that never changes its place.

use super::{Actor, Ask, HotPlan, HotSettings, Library, Path, Resolved, Sightings, Step, plan_hot_area};
use crate::address::{Block, Span};
use crate::ahead::{Route, Traced};
use crate::layout::Placement;
use crate::trace::{Access, Op};
use std::convert::Infallible;

/// Adds the reads of `accesses` to `library`, and plans the hot area as a mount would.
pub fn learn_from_trace(
    library: &mut Library,
    accesses: &[Access],
    placement: &Placement,
    settings: &HotSettings,
) -> HotPlan {
    let (mut sightings, path, mut actor) =
        (Sightings::of_trace(), Path::default(), Actor { is_launching: true, ..Actor::default() });
    let at_home = Placement { hot: <_>::default(), ..placement.clone() };
    let (mut traced, mut route) = (Traced::new(&at_home, settings.profile), Route::default());
    for access in accesses.iter().filter(|access| access.op == Op::Read && access.size > 0) {
        let span = Span::covering(access.offset, access.size.into());
        let ask = Ask::Read { blocks: span.start.0..span.end().0, to_end: false };
        actor.application.id = access.stream;
        traced.route(*access, &mut route);
        let cost = std::mem::take(&mut route).cost;
        sightings.note(&actor, access.time_s, Step { path: path.clone(), ask }, 0, cost);
    }
    sightings.take(None).into_iter().for_each(|sighting| library.learn(sighting));
    let Ok(plan) = plan_hot_area(library, placement, settings, |habit| {
        let mut resolved = Resolved::default();
        for blocks in habit.steps().iter().map(|step| step.blocks_of(u64::MAX)) {
            resolved.push(Span::between(Block(blocks.start), Block(blocks.end)));
        }
        Ok::<_, Infallible>(resolved)
    });
    plan
}
