//! The drive's time that guesses at chains may waste. It fills from savings and from a small share of all the
//! time spent, so wrong guesses cost that share at most, however bad the habits are.

use crate::drive::Costs;

/// The share of the drive's time that may go on wrong guesses.
const ALLOWANCE: f64 = 0.01;
/// It holds this many revolutions, and may owe as many for a guess that has a reason.
const MOST_REVOLUTIONS: f64 = 16.0;

#[derive(Default)]
pub(super) struct Purse {
    held_ms: f64,
}

fn most_ms(costs: &Costs) -> f64 {
    MOST_REVOLUTIONS * costs.revolution_ms
}

impl Purse {
    /// Takes in its share of a request that would take `home_ms`.
    pub fn refill(&mut self, home_ms: f64, costs: &Costs) {
        self.held_ms = most_ms(costs).min(self.held_ms + ALLOWANCE * home_ms);
    }

    pub fn earn(&mut self, saved_ms: f64) {
        self.held_ms += saved_ms;
    }

    /// Pays for a guess if it can. For one that `has_reason` it goes into debt.
    pub fn pay(&mut self, cost_ms: f64, has_reason: bool, costs: &Costs) -> bool {
        let can_pay = self.held_ms >= if has_reason { -most_ms(costs) } else { cost_ms };
        if can_pay {
            self.held_ms -= cost_ms.max(0.0);
        }
        can_pay
    }
}
