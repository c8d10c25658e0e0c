//! What accesses would cost under a placement: the mount's own policy, priced by the drive model.

use super::Resolved;
use crate::address::{BLOCK_BYTES, Span};
use crate::ahead::{Route, Traced, pause_ms};
use crate::drive::{Drive, Profile};
use crate::layout::Placement;
use crate::trace::{Access, Op};
use std::borrow::Borrow;

/// The cost of one access, with the reading ahead that it set off.
#[derive(Clone, Copy, Debug, Default)]
pub struct Forecast {
    pub service_ms: f64,
    /// In the drive's cylinders.
    pub seek_distance: f64,
    pub bytes: u64,
}

/// Serves `accesses` one at a time, from cold.
pub fn forecast(accesses: &[Access], placement: &Placement, profile: &Profile) -> Vec<Forecast> {
    forecasts(accesses, placement, profile, Traced::new(placement, profile)).collect()
}

/// The same, for one start of the habit that has `chain`.
pub fn forecast_start(
    resolved: &Resolved,
    chain: u32,
    placement: &Placement,
    profile: &Profile,
) -> Vec<Forecast> {
    let read = |home: &Span| {
        let (offset, size) = (home.start.offset(), (home.len * BLOCK_BYTES) as u32);
        Access { time_s: 0.0, op: Op::Read, offset, size, stream: 1 }
    };
    let (program, nodes) = ((chain >> 16) as u16, resolved.nodes.clone());
    let traced = Traced { program, nodes, ..Traced::new(placement, profile) };
    forecasts(resolved.homes.iter().map(read), placement, profile, traced).collect()
}

pub(super) fn forecasts(
    accesses: impl IntoIterator<Item = impl Borrow<Access>>,
    placement: &Placement,
    profile: &Profile,
    mut traced: Traced,
) -> impl Iterator<Item = Forecast> {
    let (mut drive, mut route) = (Drive::new(profile), Route::default());
    let (mut now_ms, mut previous) = (0.0, None);
    accesses.into_iter().map(move |access| {
        let access = *access.borrow();
        if let Some((earlier_s, arrival_ms)) = previous {
            now_ms = f64::max(now_ms, arrival_ms + pause_ms(earlier_s, access.time_s));
        }
        previous = Some((access.time_s, now_ms));
        traced.route(access, &mut route);
        let mut forecast = Forecast::default();
        for bytes in route.drain().flat_map(|bytes| placement.locate_bytes(bytes)) {
            let service = drive.serve(now_ms, bytes.start, bytes.end - bytes.start, access.op == Op::Write);
            now_ms += service.total_ms;
            forecast.service_ms += service.usual_ms(profile.revolution_ms());
            forecast.seek_distance += service.seek_distance as f64;
            forecast.bytes += bytes.end - bytes.start;
        }
        forecast
    })
}
