//! The cylinder tier's part in a round: from a log to a Markov model, and what a move is charged.

use super::{RoundSettings, exchange_ms};
use crate::address::{BLOCK_BYTES, Cylinder, Span};
use crate::drive::Profile;
use crate::layout::sequences::fade;
use crate::layout::{Effort, Markov, Placement, plan_cylinders};
use crate::trace::{Access, Op};
use rustc_hash::FxHashSet;
use std::sync::Arc;

/// Moving uses time in which the disk is idle, which is worth this much of foreground time.
const IDLE_WORTH: f64 = 0.01;
/// However large a cylinder, moving it is charged at most this share of a mean one's seeking.
const MOST_FARE: f64 = 0.03;
/// A cylinder that is not meant to move is charged this many times as much.
const RELUCTANCE: f64 = 50.0;
/// Writes wait in caches and go out sorted, so their seeks count for less.
const WRITE_WEIGHT: f64 = 0.25;
const STEPS_PER_CYLINDER: u64 = 1000;
const MOST_STEPS: u64 = 2_000_000;

/// Which cylinders are meant to move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Free {
    All,
    HotArea,
}

/// `placement` with its cylinders arranged for a future like `accesses`.
pub(super) fn fit(
    accesses: &[Access],
    placement: &Placement,
    profile: &Profile,
    settings: &RoundSettings,
    free: Free,
) -> Placement {
    let (model, visited, seeking_ms) = model(accesses, placement, profile);
    if visited == 0 {
        return placement.clone();
    }
    let fare_ms =
        f64::min(IDLE_WORTH * exchange_ms(placement, profile) / 2.0, MOST_FARE * seeking_ms / visited as f64);
    let fare = |cylinder| match free {
        Free::All if settings.force => 0.0,
        Free::HotArea if placement.span_of(cylinder).overlap(placement.hot_area).is_none() => {
            RELUCTANCE * fare_ms
        }
        _ => fare_ms,
    };
    let pace = |_| f64::from((settings.stop)());
    let steps = (STEPS_PER_CYLINDER * visited).min(MOST_STEPS) / if free == Free::All { 1 } else { 4 };
    let effort = Effort { steps, seed: settings.seed, pace: Some(&pace) };
    let map = plan_cylinders(&model, placement, settings.pinned, profile, &fare, effort).map;
    Placement { map: Arc::new(map), ..placement.clone() }
}

/// The model, how many cylinders it seeks to, and the weighted time of its seeks as they lie now.
fn model(accesses: &[Access], placement: &Placement, profile: &Profile) -> (Markov, u64, f64) {
    let now_s = accesses.last().map_or(0.0, |access| access.time_s);
    let last_of = |span: Span| placement.cylinder_of(span.start + (span.len - 1));
    let position = |cylinder| u64::from(placement.map.position(cylinder).0);
    let mut model = Markov::default();
    let mut visited = FxHashSet::default();
    let mut seeking_ms = 0.0;
    let mut previous: Option<Span> = None;
    for access in accesses {
        let weight = fade(now_s - access.time_s) * if access.op == Op::Write { WRITE_WEIGHT } else { 1.0 };
        placement.redirect(Span::covering(access.offset, access.size.into()), |span| {
            let mut first = placement.cylinder_of(span.start);
            match previous.replace(span) {
                Some(previous) if previous.end() == span.start => first = last_of(previous),
                Some(previous) if last_of(previous) != first => {
                    model.observe(last_of(previous), first, weight);
                    let distance = position(last_of(previous)).abs_diff(position(first));
                    seeking_ms +=
                        weight * profile.seek_ms(distance * placement.cylinder_blocks * BLOCK_BYTES);
                    visited.insert(first);
                }
                _ => {}
            }
            (first.0..last_of(span).0).for_each(|from| model.observe_crossing(Cylinder(from), weight));
        });
    }
    (model, visited.len() as u64, seeking_ms)
}
