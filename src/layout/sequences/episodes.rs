//! Cuts the reads of a log into episodes: one run of one program each, as far as can be told.

use super::atoms::{Atoms, Request};
use crate::trace::Op;

/// A process that reads nothing for this long starts a new episode.
const PAUSE_S: f64 = 5.0;
/// So does one that makes this many reads in a row of blocks that its episode already has.
const REPEATS: usize = 4;
/// Processes that read less than this are taken together, as the commands of a script should be.
const SMALL_BLOCKS: u64 = 256;
/// A sequential run this long is as fast at home as anywhere.
const LONG_RUN_BLOCKS: u64 = 2048;

#[derive(Debug, Default)]
pub(super) struct Episode {
    /// In order of first use.
    pub atoms: Vec<u32>,
    pub blocks: u64,
    /// How many of its reads did not continue the one before, shared out among `atoms`.
    pub jumps: Vec<f32>,
    /// The index of its last request.
    pub last: usize,
}

/// The episodes of `requests`, in the order in which they ended.
pub(super) fn split(requests: &[Request], atoms: &Atoms) -> Vec<Episode> {
    let mut reads: Vec<Read> = (requests.iter().enumerate())
        .filter(|(_, request)| request.op == Op::Read)
        .map(|(index, request)| Read { stream: request.stream, index })
        .collect();
    reads.sort_unstable();
    drop_long_runs(&mut reads, requests);
    for burst in reads.chunk_by_mut(|a, b| continues(requests, a, b)) {
        if burst.iter().map(|read| requests[read.index].span.len).sum::<u64>() < SMALL_BLOCKS {
            burst.iter_mut().for_each(|read| read.stream = 0);
        }
    }
    reads.sort_unstable();

    let mut episodes = Vec::new();
    let mut latest = vec![usize::MAX; atoms.len()];
    for mut burst in reads.chunk_by(|a, b| continues(requests, a, b)) {
        while !burst.is_empty() {
            let (episode, taken) = take_episode(burst, requests, atoms, &mut latest, episodes.len());
            episodes.push(episode);
            burst = &burst[taken..];
        }
    }
    episodes.sort_unstable_by_key(|episode| episode.last);
    episodes
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Read {
    stream: u32,
    index: usize,
}

fn continues(requests: &[Request], before: &Read, after: &Read) -> bool {
    before.stream == after.stream
        && (requests[after.index].time_s - requests[before.index].time_s).abs() < PAUSE_S
}

fn drop_long_runs(reads: &mut Vec<Read>, requests: &[Request]) {
    let span = |read: &Read| requests[read.index].span;
    *reads = (reads.chunk_by(|a, b| a.stream == b.stream && span(a).end() == span(b).start))
        .filter(|run| run.iter().map(|read| span(read).len).sum::<u64>() < LONG_RUN_BLOCKS)
        .flatten()
        .copied()
        .collect();
}

/// The episode that `burst` begins with, and how many reads it has. `latest` holds the number of the
/// last episode to use each atom.
fn take_episode(
    burst: &[Read],
    requests: &[Request],
    atoms: &Atoms,
    latest: &mut [usize],
    number: usize,
) -> (Episode, usize) {
    let mut episode = Episode::default();
    let (mut repeats, mut previous_end) = (0, None);
    for (taken, read) in burst.iter().enumerate() {
        let Request { span, atoms: used, .. } = &requests[read.index];
        let jumps = f32::from(previous_end.replace(span.end()) != Some(span.start)) / span.len as f32;
        let known = episode.atoms.len();
        for atom in used.clone() {
            if std::mem::replace(&mut latest[atom as usize], number) != number {
                episode.atoms.push(atom);
                episode.blocks += atoms.span(atom).len;
                episode.jumps.push(jumps * atoms.span(atom).len as f32);
            }
        }
        if episode.atoms.len() > known {
            (repeats, episode.last) = (0, read.index);
        } else {
            repeats += 1;
            if repeats == REPEATS {
                return (episode, taken + 1 - REPEATS);
            }
        }
    }
    (episode, burst.len())
}
