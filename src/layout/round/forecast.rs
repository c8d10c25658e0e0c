//! What a log would cost under a placement: the drive model, with the mount's read-ahead.

use crate::drive::{Drive, Profile};
use crate::layout::read_around::pause_ms;
use crate::layout::{Placement, Route, Router};
use crate::trace::{Access, Op};

/// The cost of one access, with the read-ahead that it set off.
#[derive(Clone, Copy, Debug, Default)]
pub struct Forecast {
    pub service_ms: f64,
    /// In the drive's cylinders.
    pub seek_distance: f64,
    pub bytes: u64,
}

/// Serves `accesses` one at a time, from cold.
pub fn forecast(accesses: &[Access], placement: &Placement, profile: &Profile) -> Vec<Forecast> {
    let (mut drive, mut router, mut route) =
        (Drive::new(profile), Router::new(Some(profile)), Route::default());
    let mut now_ms = 0.0;
    let mut previous: Option<(&Access, f64)> = None;
    let mut forecasts = Vec::with_capacity(accesses.len());
    for access in accesses {
        if let Some((earlier, arrival_ms)) = previous {
            now_ms = f64::max(now_ms, arrival_ms + pause_ms(earlier.time_s, access.time_s));
        }
        previous = Some((access, now_ms));

        router.route(placement, *access, &mut route);
        route.uses.clear();
        let mut forecast = Forecast::default();
        for bytes in route.extents.drain(..).chain(route.ahead.drain(..).map(|(_, bytes)| bytes)) {
            let service = drive.serve(now_ms, bytes.start, bytes.end - bytes.start, access.op == Op::Write);
            now_ms += service.total_ms;
            forecast.service_ms += service.usual_ms(profile.revolution_ms());
            forecast.seek_distance += service.seek_distance as f64;
            forecast.bytes += bytes.end - bytes.start;
        }
        forecasts.push(forecast);
    }
    forecasts
}
