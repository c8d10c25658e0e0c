//! What accesses would cost under a placement: the mount's own policy, priced by the drive model.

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
    forecasts(accesses, placement, profile, 0).collect()
}

/// The same, for a program whose name has the tag `program`.
pub fn forecasts(
    accesses: impl IntoIterator<Item = impl Borrow<Access>>,
    placement: &Placement,
    profile: &Profile,
    program: u16,
) -> impl Iterator<Item = Forecast> {
    let (mut drive, mut route) = (Drive::new(profile), Route::default());
    let mut traced = Traced { program, ..Traced::new(placement, profile) };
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
