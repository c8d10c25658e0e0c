//! From a request to the ranges of the drive that it needs under a layout.

use super::Layout;
use crate::address::Span;
use crate::ahead::{Route, Traced};
use crate::drive::Profile;
use crate::layout::Placement;
use crate::trace::Access;
use std::ops::Range;

pub(super) struct Router {
    /// A mount's policy, for `auto`. Every other layout reads just what is asked, and moves its hot blocks.
    traced: Option<Traced>,
    placement: Placement,
    logical: Route,
}

impl Router {
    pub fn new(layout: Layout, placement: &Placement, profile: &Profile) -> Self {
        let traced = (layout == Layout::Auto).then(|| Traced::new(placement, profile));
        Self { traced, placement: placement.clone(), logical: Route::default() }
    }

    pub fn place(&mut self, placement: &Placement) {
        self.traced
            .iter_mut()
            .for_each(|traced| traced.copies = crate::ahead::CopyIndex::new(placement.hot.clone()));
        self.placement = placement.clone();
    }

    /// The ranges of the drive that hold the logical `bytes`.
    pub fn locate(&self, bytes: Range<u64>) -> Vec<Range<u64>> {
        let Placement { hot, hot_area, .. } = &self.placement;
        if self.traced.is_some() || hot.runs().is_empty() {
            return self.placement.locate_bytes(bytes);
        }
        let (span, mut ranges) =
            (Span::covering(bytes.start, bytes.end - bytes.start), Vec::<Range<u64>>::new());
        let mut home = span.start.offset();
        for part in hot.redirect(span, *hot_area) {
            let [start, end] = [bytes.start, bytes.end]
                .map(|at| (part.start.offset() + at.saturating_sub(home)).min(part.end().offset()));
            ranges.extend(self.placement.locate_bytes(start..end));
            home += part.end().offset() - part.start.offset();
        }
        ranges.dedup_by(|next, range| {
            let continues = range.end == next.start;
            range.end = if continues { next.end } else { range.end };
            continues
        });
        ranges
    }

    /// Adds to `route`, in the drive's bytes, what `access` needs.
    pub fn route(&mut self, access: Access, route: &mut Route) {
        let Some(traced) = &mut self.traced else {
            return route.direct.extend(self.locate(access.offset..access.end()));
        };
        traced.route(access, &mut self.logical);
        let (logical, placement) = (&mut self.logical, &self.placement);
        route.direct.extend(logical.direct.drain(..).flat_map(|bytes| placement.locate_bytes(bytes)));
        for (number, bytes) in logical.fetches.drain(..) {
            route.fetches.extend(placement.locate_bytes(bytes).into_iter().map(|bytes| (number, bytes)));
        }
        route.uses.append(&mut logical.uses);
        route.waits |= std::mem::take(&mut logical.waits);
    }
}
