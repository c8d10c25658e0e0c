//! What a region's earlier tidyings say of the next.

use crate::drive::Uses;
use crate::fs::region::Record;

const DAY_MS: u64 = 86_400_000;
const MOST_TIDYINGS: u8 = 3;
const DOUBT: f64 = 16.0;

impl Record {
    /// When it was last tidied. A time to come was read off a wrong clock, and counts as long ago.
    pub(super) fn last_tidied_ms(&self, now_ms: u64) -> u64 {
        Some(self.tidied_ms.get()).filter(|&time_ms| time_ms <= now_ms.saturating_add(DAY_MS)).unwrap_or(0)
    }

    /// How often it has lately been tidied. One is forgiven for each day that the last has lasted.
    pub(super) fn recent_tidyings(&self, now_ms: u64) -> u8 {
        let days = now_ms.saturating_sub(self.last_tidied_ms(now_ms)) / DAY_MS;
        self.tidyings.min(MOST_TIDYINGS).saturating_sub(days.try_into().unwrap_or(u8::MAX))
    }

    /// The reads to expect beyond those that are seen. Each tidying that was soon undone says that the
    /// next will not last either.
    pub(super) fn presumed_reads(&self, now_ms: u64) -> f64 {
        Uses::PRESUMED.0 / DOUBT.powi(self.recent_tidyings(now_ms).into())
    }
}
