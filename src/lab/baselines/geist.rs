//! The annealing schedule of Geist and others, as their paper prints it.

use crate::layout::assignment::Assignment;
use crate::layout::search::Search;

/// The paper's factor from one temperature to the next.
const COOLING: f64 = 0.8;

/// Anneals by blind swaps until frozen.
///
/// The paper gives no first temperature: this takes the energy per node. Temperatures are set
/// against the total seek distance and not the mean, as only then are its last ones cold enough
/// for a round without an accepted swap, which it tests for.
pub(super) fn anneal<'a>(mut assignment: Assignment<'a>, search: &mut Search) -> Assignment<'a> {
    let mut temperature = assignment.energy() / assignment.positions().len() as f64;
    loop {
        let (mut accepts, mut rejects) = (0, 0);
        while !((accepts >= 2000 && rejects >= 5000) || accepts + rejects > 50_000) {
            if search.spent() >= 1.0 {
                return assignment;
            }
            if assignment.attempt_blind_swap(temperature, search) {
                accepts += 1;
            } else {
                rejects += 1;
            }
        }
        search.mark(assignment.energy());
        temperature *= COOLING;
        if temperature < 0.5 || (temperature < 1.0 && accepts == 0) {
            return assignment;
        }
    }
}
