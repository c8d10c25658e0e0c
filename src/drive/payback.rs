//! The one rule by which anything is moved: the uses to come must save the disk the time that the move takes.

/// How often something is expected to be used while its new place lasts.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Uses(pub f64);

impl Uses {
    /// Unless more is known: a week of daily use, and once more.
    pub const PRESUMED: Self = Self(8.0);

    /// Each use that was seen promises one more.
    pub const fn and_seen(self, uses: f64) -> Self {
        Self(self.0 + uses)
    }

    /// The most that a move may cost which saves each use `saved_ms`.
    pub fn worth_ms(self, saved_ms: f64) -> f64 {
        self.0 * saved_ms
    }

    /// The least that a move of `moving_ms` must save each use.
    pub fn share_ms(self, moving_ms: f64) -> f64 {
        moving_ms / self.0
    }

    pub fn repay(self, saved_ms: f64, moving_ms: f64) -> bool {
        self.worth_ms(saved_ms) >= moving_ms
    }

    /// How many more uses must be seen before these repay the move.
    pub fn lacking(self, saved_ms: f64, moving_ms: f64) -> f64 {
        moving_ms / saved_ms - self.0
    }
}
