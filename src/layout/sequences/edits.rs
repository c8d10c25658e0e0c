//! Takes edited blocks into the hot area, after one run of the habit that reads them.
//!
//! An overwritten or replaced file lies in new blocks. That the habit will read them again needs no
//! proof of its own: they were written since it was learned, and it has gone on to read them.

use super::atoms::Atoms;
use super::episodes;
use super::slots;
use crate::address::Block;
use crate::layout::{HotTable, Placement};
use crate::trace::{Access, Op};

/// An episode is a run of a habit if this share of its blocks are hot or edited. A backup's are not.
const FAMILIAR: f64 = 0.5;

/// `placement`'s table with the edited blocks in spare slots, and the index of the first read of one.
pub(in crate::layout) fn take_in_edits(
    accesses: &[Access],
    placement: &Placement,
) -> Option<(HotTable, usize)> {
    let (atoms, requests) = Atoms::of(accesses, placement);
    let (mut first_read, mut last_write) = (vec![usize::MAX; atoms.len()], vec![0; atoms.len()]);
    let mut read_since = vec![usize::MAX; atoms.len()];
    for request in &requests {
        for atom in request.atoms.clone().map(|atom| atom as usize) {
            if request.op == Op::Write {
                (last_write[atom], read_since[atom]) = (request.access, usize::MAX);
            } else {
                first_read[atom] = first_read[atom].min(request.access);
                read_since[atom] = read_since[atom].min(request.access);
            }
        }
    }

    let is_home = |block: &Block| placement.hot.slot_of(*block).is_none();
    let blocks = |list: &[u32]| list.iter().map(|&atom| atoms.span(atom).len).sum::<u64>();
    let (mut patches, mut start) = (Vec::new(), usize::MAX);
    let mut is_taken = vec![false; atoms.len()];
    // Edits replace what was hot. Much more than that is new data.
    let mut allowance = 2 * placement.hot.blocks();
    for episode in episodes::split(&requests, &atoms).iter().rev() {
        let (mut edited, hot): (Vec<u32>, Vec<u32>) =
            episode.atoms.iter().partition(|&&atom| is_home(&atoms.span(atom).start));
        let Some(began) = hot.iter().map(|&atom| first_read[atom as usize]).min() else { continue };
        let ended = requests[episode.last].access;
        edited.retain(|&atom| last_write[atom as usize] > began && read_since[atom as usize] <= ended);
        let is_habit = (blocks(&hot) + blocks(&edited)) as f64 >= FAMILIAR * episode.blocks as f64;
        edited.retain(|&atom| !is_taken[atom as usize]);
        let Some(left) = allowance.checked_sub(blocks(&edited)).filter(|_| is_habit) else { continue };
        allowance = left;
        for &atom in &edited {
            (is_taken[atom as usize], start) = (true, start.min(read_since[atom as usize]));
        }
        patches.push((
            edited.iter().flat_map(|&atom| atoms.span(atom).blocks()).filter(is_home).collect(),
            true,
        ));
    }
    let table = slots::fill(placement.hot.runs().to_vec(), patches, placement.hot_area.len);
    (table.blocks() > placement.hot.blocks()).then_some((table, start))
}
