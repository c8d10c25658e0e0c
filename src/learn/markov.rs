//! From a log to a Markov model of the cylinders that the head visits for it.

use super::fade;
use crate::address::{Cylinder, Span};
use crate::ahead::{Route, Traced};
use crate::drive::Profile;
use crate::layout::{Markov, Placement};
use crate::trace::Access;
use rustc_hash::FxHashSet;

/// The model, and how many cylinders it seeks to.
pub(super) fn model(accesses: &[Access], placement: &Placement, profile: &Profile) -> (Markov, u64) {
    let now_s = accesses.last().map_or(0.0, |access| access.time_s);
    let last_of = |span: Span| placement.cylinder_of(span.start + (span.len - 1));
    let (mut traced, mut route) = (Traced::new(placement, profile), Route::default());
    let (mut model, mut visited) = (Markov::default(), FxHashSet::default());
    let mut previous: Option<Span> = None;
    for &access in accesses.iter().filter(|access| access.size > 0) {
        let weight = fade(now_s - access.time_s);
        traced.route(access, &mut route);
        for span in route.drain().map(|bytes| Span::covering(bytes.start, bytes.end - bytes.start)) {
            let mut first = placement.cylinder_of(span.start);
            match previous.replace(span) {
                Some(previous) if previous.end() == span.start => first = last_of(previous),
                Some(previous) if last_of(previous) != first => {
                    model.observe(last_of(previous), first, weight);
                    visited.insert(first);
                }
                _ => {}
            }
            (first.0..last_of(span).0).for_each(|from| model.observe_crossing(Cylinder(from), weight));
        }
    }
    (model, visited.len() as u64)
}
