//! Groups the atoms that recur into chains, and puts each chain in its order of use.
//!
//! A block has one slot, so what two programs share becomes a chain of its own. Atoms that exactly
//! the same episodes use form a group. Groups that are read close together share a chain when the
//! positioning that this saves outweighs what some episodes will then read in vain.

use super::atoms::Atoms;
use super::episodes::Episode;
use rustc_hash::{FxHashMap, FxHashSet};

/// How many blocks it is worth reading in vain to save starting one more chain.
const START_BLOCKS: f64 = 128.0;
/// How many chains, of those an episode used last, a new group may join.
const NEIGHBOURS: usize = 4;
/// An episode with this share of recurring blocks is a habit's: its new blocks will probably recur.
const FAMILIAR: f64 = 0.7;
/// An episode has been repeated once this share of it has been read again.
const REPEATED: f64 = 0.9;
/// Each later use of a chain leaves an episode this much of its say in the order.
const ORDER_FADE: f64 = 0.7;
const NONE: u32 = u32::MAX;

/// Atoms in the order in which they are expected to be read.
pub(super) struct Sequence {
    pub atoms: Vec<u32>,
    /// The weighted number of jumps that reading them at home took.
    pub jumps: f64,
    /// Sorts sequences into the order in which the latest episodes began them.
    pub start: (usize, usize),
    /// Whether the habit that read these atoms has since been seen without them.
    pub superseded: bool,
}

#[derive(Default)]
struct Chain {
    episodes: FxHashSet<u32>,
    weight: f64,
    blocks: f64,
}

#[derive(Default)]
struct Group {
    episodes: Vec<u32>,
    blocks: f64,
}

/// The sequences in `episodes`, each of which counts as much as its weight.
pub(super) fn learn(episodes: &[Episode], weights: &[f64], atoms: &Atoms) -> Vec<Sequence> {
    let (group_of, groups) = group(episodes, atoms);
    let (chain_of, chains) = join(episodes, weights, &group_of, &groups);

    let mut uses: Vec<Vec<Use>> = (0..chains).map(|_| Vec::new()).collect();
    let mut jumps = vec![0.0; chains];
    for (number, episode) in episodes.iter().enumerate().rev() {
        for (at, (&atom, &share)) in episode.atoms.iter().zip(&episode.jumps).enumerate() {
            let Some(&chain) = chain_of.get(group_of[atom as usize] as usize) else { continue };
            jumps[chain as usize] += weights[number] * f64::from(share);
            let uses = &mut uses[chain as usize];
            match uses.last_mut() {
                Some(last) if last.start.0 == number => last.atoms.push(atom),
                _ => uses.push(Use { start: (number, at), atoms: vec![atom] }),
            }
        }
    }
    let mut last_user = vec![0; atoms.len()];
    for (number, episode) in episodes.iter().enumerate() {
        episode.atoms.iter().for_each(|&atom| last_user[atom as usize] = number);
    }
    let is_repeated = |(number, episode): (usize, &Episode)| {
        let again = episode.atoms.iter().filter(|&&atom| last_user[atom as usize] > number);
        again.count() as f64 >= REPEATED * episode.atoms.len() as f64
    };
    let repeated: Vec<bool> = episodes.iter().enumerate().map(is_repeated).collect();
    let sequences = uses.into_iter().zip(jumps).map(|(uses, jumps)| Sequence {
        start: uses[0].start,
        atoms: consensus(&uses, episodes, atoms),
        jumps,
        superseded: repeated[uses[0].start.0],
    });
    sequences.collect()
}

/// The group of each atom that is worth moving, or `NONE`, and the groups.
fn group(episodes: &[Episode], atoms: &Atoms) -> (Vec<u32>, Vec<Group>) {
    let mut users: Vec<Vec<u32>> = vec![Vec::new(); atoms.len()];
    for (episode, number) in episodes.iter().zip(0..) {
        episode.atoms.iter().for_each(|&atom| users[atom as usize].push(number));
    }
    // The latest run of a habit brings its new blocks along: they are the ones that were edited.
    let is_latest_of_habit = |(episode, number): (&Episode, u32)| {
        let ends_here = |atom: &&u32| matches!(users[**atom as usize][..], [_, .., last] if last == number);
        let blocks: u64 = episode.atoms.iter().filter(ends_here).map(|&atom| atoms.span(atom).len).sum();
        blocks as f64 >= FAMILIAR * episode.blocks as f64
    };
    let latest: Vec<bool> = episodes.iter().zip(0..).map(is_latest_of_habit).collect();

    let mut numbers: FxHashMap<&[u32], u32> = FxHashMap::default();
    let mut groups: Vec<Group> = Vec::new();
    let mut group_of = vec![NONE; atoms.len()];
    for (users, atom) in users.iter().zip(0..) {
        if users.len() > 1 || users.first().is_some_and(|&only| latest[only as usize]) {
            let number = *numbers.entry(users).or_insert_with(|| {
                groups.push(Group { episodes: users.clone(), blocks: 0.0 });
                groups.len() as u32 - 1
            });
            groups[number as usize].blocks += atoms.span(atom).len as f64;
            group_of[atom as usize] = number;
        }
    }
    (group_of, groups)
}

/// The chain of each group, and how many chains there are.
fn join(episodes: &[Episode], weights: &[f64], group_of: &[u32], groups: &[Group]) -> (Vec<u32>, usize) {
    let mut chain_of = vec![NONE; groups.len()];
    let mut chains: Vec<Chain> = Vec::new();
    for episode in episodes.iter().rev() {
        let mut recent: Vec<u32> = Vec::new();
        for &atom in &episode.atoms {
            let number = group_of[atom as usize] as usize;
            let Some(group) = groups.get(number) else { continue };
            if chain_of[number] == NONE {
                let offers =
                    recent.iter().map(|&chain| (chains[chain as usize].saving(group, weights), chain));
                let best = offers.filter(|offer| offer.0 > 0.0).max_by(|a, b| a.0.total_cmp(&b.0));
                chain_of[number] = best.map_or(chains.len() as u32, |offer| offer.1);
                if best.is_none() {
                    chains.push(Chain::default());
                }
                chains[chain_of[number] as usize].add(group, weights);
            }
            recent.retain(|&chain| chain != chain_of[number]);
            recent.insert(0, chain_of[number]);
            recent.truncate(NEIGHBOURS);
        }
    }
    (chain_of, chains.len())
}

impl Chain {
    /// What adding `group` saves, in weighted blocks.
    fn saving(&self, group: &Group, weights: &[f64]) -> f64 {
        let (mut both, mut group_only) = (0.0, 0.0);
        for episode in &group.episodes {
            *if self.episodes.contains(episode) { &mut both } else { &mut group_only } +=
                weights[*episode as usize];
        }
        both * START_BLOCKS - group_only * self.blocks - (self.weight - both) * group.blocks
    }

    fn add(&mut self, group: &Group, weights: &[f64]) {
        self.blocks += group.blocks;
        for &episode in &group.episodes {
            if self.episodes.insert(episode) {
                self.weight += weights[episode as usize];
            }
        }
    }
}

/// What one episode read of one chain.
struct Use {
    /// The episode's number, and where in it this use began.
    start: (usize, usize),
    atoms: Vec<u32>,
}

/// One order for `uses`, which come latest first. The use that agrees best with the others gives the
/// order, and each atom that it lacks goes after its predecessor in the next best. Averaging the
/// orders instead would suit none of them where they differ.
fn consensus(uses: &[Use], episodes: &[Episode], atoms: &Atoms) -> Vec<u32> {
    let mut votes: FxHashMap<&[u32], f64> = FxHashMap::default();
    let mut say = 1.0;
    for pairs in uses.iter().map(|one| one.atoms.windows(2)) {
        pairs.for_each(|pair| *votes.entry(pair).or_default() += say);
        say *= ORDER_FADE;
    }
    // A scan reads the whole chain too, but the chain is a small part of it.
    let score = |one: &Use| {
        let blocks: u64 = one.atoms.iter().map(|&atom| atoms.span(atom).len).sum();
        let agreement: f64 = one.atoms.windows(2).map(|pair| votes[pair]).sum();
        agreement * blocks as f64 / episodes[one.start.0].blocks as f64
    };
    let mut ranked: Vec<(f64, &Use)> = uses.iter().map(|one| (score(one), one)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));

    let mut next: FxHashMap<u32, u32> = FxHashMap::from_iter([(NONE, NONE)]);
    for (_, one) in ranked {
        let mut previous = NONE;
        for &atom in &one.atoms {
            if !next.contains_key(&atom) {
                let after = next.insert(previous, atom).unwrap_or(NONE);
                next.insert(atom, after);
            }
            previous = atom;
        }
    }
    std::iter::successors(Some(next[&NONE]), |atom| Some(next[atom]))
        .take_while(|&atom| atom != NONE)
        .collect()
}
