//! Plans the hot area: which blocks recur, in what order they are read, and which slots they get.

mod atoms;
mod chains;
mod edits;
mod episodes;
mod slots;

pub(super) use atoms::Atoms;
pub(super) use edits::take_in_edits;

use super::{HotTable, Placement};
use crate::address::Span;
use crate::trace::Access;
use atoms::Request;
use slots::Wanted;

/// An access counts half as much after this long.
pub(super) const HALF_LIFE_S: f64 = 7.0 * 86_400.0;
/// An episode also counts half as much once habits have since read the hot area's size this often.
const HALF_LIFE_AREAS: f64 = 2.0;
/// A chain that a log this long does not mention has cooled.
const FORGOTTEN_S: f64 = 4.0 * HALF_LIFE_S;
/// Blocks whose faded uses would save less than this many positionings each stay at home.
const LEAST_JUMPS_PER_BLOCK: f64 = 1.0 / 1024.0;

/// What the hot area is to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Contents {
    /// Sequences that are read again and again.
    Sequences,
    /// Those, and in order of last use any other block that is used often, such as one that is rewritten.
    SequencesAndBusyBlocks,
}

struct Candidate {
    wanted: Wanted,
    jumps_per_block: f64,
    /// Candidates get their slots in this order.
    rank: (usize, usize),
}

/// The hot table for a future like `accesses`, as near to `placement`'s as serves.
pub(super) fn plan_hot_area(
    accesses: &[Access],
    placement: &Placement,
    contents: Contents,
    most_runs: usize,
) -> HotTable {
    let (atoms, requests) = Atoms::of(accesses, placement);
    let now_s = requests.iter().map(|request| request.time_s).fold(f64::MIN, f64::max);
    let episodes = episodes::split(&requests, &atoms);
    let weights = weigh(&episodes, &requests, &atoms, now_s, placement.hot_area.len);

    let mut candidates = Vec::new();
    let mut chained = vec![false; atoms.len()];
    for sequence in chains::learn(&episodes, &weights, &atoms) {
        sequence.atoms.iter().for_each(|&atom| chained[atom as usize] = true);
        let spans: Vec<Span> = sequence.atoms.iter().map(|&atom| atoms.span(atom)).collect();
        let jumps_per_block = sequence.jumps / spans.iter().map(|span| span.len).sum::<u64>() as f64;
        candidates.push(Candidate {
            wanted: Wanted { spans, ordered: true, movable: !sequence.superseded },
            jumps_per_block,
            rank: sequence.start,
        });
    }
    if contents == Contents::SequencesAndBusyBlocks {
        candidates.extend(busy_blocks(&requests, &atoms, now_s, &chained));
    }
    let remembers = requests.first().is_none_or(|first| now_s - first.time_s < FORGOTTEN_S);
    let table = slots::assign(&choose(candidates, placement.hot_area.len), placement, remembers);
    if table.runs().len() <= most_runs {
        return table;
    }
    HotTable::new(table.runs()[..most_runs].to_vec()).unwrap_or_default()
}

/// How much something counts that happened `age_s` ago.
pub(super) fn fade(age_s: f64) -> f64 {
    (-age_s.max(0.0) / HALF_LIFE_S).exp2()
}

/// How much each episode counts. Only recurring reads age the others, so a scan evicts nothing.
fn weigh(
    episodes: &[episodes::Episode],
    requests: &[Request],
    atoms: &Atoms,
    now_s: f64,
    slots: u64,
) -> Vec<f64> {
    let mut uses = vec![0u32; atoms.len()];
    episodes.iter().flat_map(|episode| &episode.atoms).for_each(|&atom| uses[atom as usize] += 1);
    let mut weights = vec![0.0; episodes.len()];
    let mut areas_since: f64 = 0.0;
    for (weight, episode) in weights.iter_mut().zip(episodes).rev() {
        *weight = fade(now_s - requests[episode.last].time_s) * (-areas_since / HALF_LIFE_AREAS).exp2();
        let recurring = episode.atoms.iter().filter(|&&atom| uses[atom as usize] > 1);
        areas_since +=
            (recurring.map(|&atom| atoms.span(atom).len).sum::<u64>() as f64 / slots as f64).min(1.0);
    }
    weights
}

/// The atoms outside the chains that were read more than once, or written more than once.
fn busy_blocks(requests: &[Request], atoms: &Atoms, now_s: f64, chained: &[bool]) -> Vec<Candidate> {
    let mut usage = vec![([0u32; 2], 0.0, 0); atoms.len()];
    for request in requests {
        let share = fade(now_s - request.time_s) / request.span.len as f64;
        for (uses, jumps_per_block, last) in
            &mut usage[request.atoms.start as usize..request.atoms.end as usize]
        {
            uses[request.op as usize] += 1;
            *jumps_per_block += share;
            *last = request.access;
        }
    }
    let busy = usage
        .into_iter()
        .enumerate()
        .filter(|&(atom, (uses, ..))| uses.iter().any(|&count| count > 1) && !chained[atom]);
    let candidates = busy.map(|(atom, (_, jumps_per_block, last))| Candidate {
        wanted: Wanted { spans: vec![atoms.span(atom as u32)], ordered: false, movable: false },
        jumps_per_block,
        rank: (usize::MAX, last),
    });
    candidates.collect()
}

/// The candidates that save most for each slot, as far as `slots` go. The last may be cut short.
fn choose(mut candidates: Vec<Candidate>, slots: u64) -> Vec<Wanted> {
    candidates.retain(|candidate| candidate.jumps_per_block >= LEAST_JUMPS_PER_BLOCK);
    candidates.sort_by(|a, b| b.jumps_per_block.total_cmp(&a.jumps_per_block));
    let mut room = slots;
    candidates.retain_mut(|candidate| {
        candidate.wanted.spans.retain_mut(|span| {
            span.len = span.len.min(room);
            room -= span.len;
            !span.is_empty()
        });
        !candidate.wanted.spans.is_empty()
    });
    candidates.sort_unstable_by_key(|candidate| (candidate.rank, candidate.wanted.spans[0]));
    candidates.into_iter().map(|candidate| candidate.wanted).collect()
}
