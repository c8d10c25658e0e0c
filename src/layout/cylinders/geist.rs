//! The annealing schedule of Geist and others, as their paper prints it.

use super::board::Board;
use super::search::Search;

const COOLING: f64 = 0.8;

/// Anneals by blind swaps until frozen. Temperatures are mean seek distances, so the energy is
/// divided by `transitions`. The paper gives no first temperature: this starts at the energy.
pub(super) fn anneal<'a>(mut board: Board<'a>, transitions: f64, search: &mut Search) -> Board<'a> {
    let mut temperature = (board.energy() / transitions).max(1.0);
    loop {
        let (mut accepts, mut rejects) = (0, 0);
        while !((accepts >= 2000 && rejects >= 5000) || accepts + rejects > 50_000) {
            if search.spent() >= 1.0 {
                return board;
            }
            if board.attempt_blind_swap(temperature * transitions, search) {
                accepts += 1;
            } else {
                rejects += 1;
            }
        }
        search.mark(board.energy());
        temperature *= COOLING;
        if temperature < 0.5 || (temperature < 1.0 && accepts == 0) {
            return board;
        }
    }
}
