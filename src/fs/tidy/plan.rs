//! From blocks in the order in which they are read, to the moves that would put them in that order.
//!
//! An overwritten block leaves a gap between its neighbours, and that gap is its home. Nothing
//! records it: the runs around it show where it is. What has no free home is written anew.

use crate::address::{Block, Span};
use crate::drive::{Costs, Uses};
use crate::fs::Ino;
use crate::fs::region::Region;
use rustc_hash::FxHashMap;
use std::cmp::Reverse;
use std::ops::Range;

/// A region of 128 MiB was laid down in a few runs; this leaves room for holes between them.
const MOST_LAYOUTS: usize = 64;
/// Blocks that agree on a layout by chance are fewer than one in this many of those between them.
const SPARSEST: u64 = 16;
/// More reads than this are never to be expected.
const HOPELESS_READS: Uses = Uses(8.0 * Uses::PRESUMED.0);

/// Consecutive blocks of a file.
#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    pub ino: Ino,
    pub first: u64,
    pub span: Span,
    pub region: Region,
}

/// Fragments that are moved together.
pub struct Batch {
    pub fragments: Vec<Fragment>,
    /// Where each fragment goes. Without these, all go to one new run.
    pub homes: Option<Vec<Block>>,
    /// The time that one reading gains, and the least that it can take.
    pub gain_ms: f64,
    pub best_ms: f64,
    pub moving_ms: f64,
}

impl Batch {
    pub fn blocks(&self) -> u64 {
        self.fragments.iter().map(|fragment| fragment.span.len).sum()
    }

    /// The fragments that do not follow on from the one before them.
    pub fn strays(&self) -> impl Iterator<Item = &Fragment> {
        let is_stray = |&index: &usize| match index.checked_sub(1) {
            Some(before) => {
                self.homes.is_some() || self.fragments[before].span.end() != self.fragments[index].span.start
            }
            None => self.homes.is_some(),
        };
        (0..self.fragments.len()).filter(is_stray).map(|index| &self.fragments[index])
    }

    /// Each region that it touches, with its share of the gain.
    pub fn shares(&self) -> FxHashMap<Region, f64> {
        let mut shares: FxHashMap<_, _> =
            self.fragments.iter().map(|fragment| (fragment.region, 0.0)).collect();
        let each = 1.0 / self.strays().count() as f64;
        self.strays().for_each(|fragment| *shares.entry(fragment.region).or_default() += each);
        shares
    }
}

/// The fragments that would be where they are if all were one run with the same start.
struct Layout {
    first: usize,
    last: usize,
    blocks: u64,
}

/// Where each fragment belongs: where it is, or in a free gap among the fragments around it.
fn homes(fragments: &[Fragment], is_free: &mut dyn FnMut(Span) -> bool) -> Vec<Span> {
    let offsets: Vec<u64> = fragments
        .iter()
        .scan(0, |next, fragment| Some(std::mem::replace(next, *next + fragment.span.len)))
        .collect();
    let origin_of = |index: usize| fragments[index].span.start.0.wrapping_sub(offsets[index]);
    let mut layouts = FxHashMap::<u64, Layout>::default();
    for (index, fragment) in fragments.iter().enumerate() {
        let layout =
            layouts.entry(origin_of(index)).or_insert(Layout { first: index, last: index, blocks: 0 });
        (layout.last, layout.blocks) = (index, layout.blocks + fragment.span.len);
    }
    let is_dense = |(_, it): &(&u64, &Layout)| it.blocks * SPARSEST > offsets[it.last] - offsets[it.first];
    let mut largest: Vec<_> = layouts.iter().filter(is_dense).collect();
    largest.sort_unstable_by_key(|(_, layout)| (Reverse(layout.blocks), layout.first));
    let mut homes: Vec<Option<Span>> = vec![None; fragments.len()];
    for (&origin, layout) in largest.into_iter().take(MOST_LAYOUTS) {
        let is_in_place = |index: &usize| origin_of(*index) == origin;
        if (layout.first..=layout.last).filter(is_in_place).any(|index| homes[index].is_some()) {
            continue;
        }
        for index in layout.first..=layout.last {
            let home = Span::new(Block(origin.wrapping_add(offsets[index])), fragments[index].span.len);
            if homes[index].is_none() && (is_in_place(&index) || is_free(home)) {
                homes[index] = Some(home);
            }
        }
    }
    homes.into_iter().zip(fragments).map(|(home, fragment)| home.unwrap_or(fragment.span)).collect()
}

/// The stretches of short runs, each of at most `most` blocks.
fn stretches(spans: &[Span], long: u64, most: u64) -> Vec<Range<usize>> {
    let (mut found, mut index, mut blocks) = (Vec::<Range<usize>>::new(), 0, 0);
    for run in spans.chunk_by(|left, right| left.end() == right.start) {
        let is_short = run.iter().map(|span| span.len).sum::<u64>() < long;
        for (span, at) in run.iter().zip(index..).filter(|_| is_short) {
            match found.last_mut().filter(|last| last.end == at && blocks + span.len <= most) {
                Some(last) => (last.end, blocks) = (at + 1, blocks + span.len),
                None => {
                    found.push(at..at + 1);
                    blocks = span.len;
                }
            }
        }
        index += run.len();
    }
    found
}

/// The batches, of at most `most` blocks each, that could pay for themselves.
pub fn plan(
    fragments: &[Fragment],
    costs: &Costs,
    most: u64,
    is_free: &mut dyn FnMut(Span) -> bool,
) -> Vec<Batch> {
    let now: Vec<Span> = fragments.iter().map(|fragment| fragment.span).collect();
    let (mut mended, mut batches) = (homes(fragments, is_free), Vec::new());
    let blocks = |spans: &[Span]| spans.iter().map(|span| span.len).sum::<u64>();
    let best_ms = |spans: &[Span]| costs.reaching_ms + blocks(spans) as f64 * costs.block_ms;
    let mut is_rewritten = vec![false; fragments.len()];
    for range in stretches(&mended, costs.long_run_blocks(), most) {
        let (spans, homes) = (&now[range.clone()], &mended[range.clone()]);
        let moving_ms = costs.moving_ms(spans.into(), vec![Span::new(Block(0), blocks(spans))]);
        let (gain_ms, left_ms) = (costs.excess_ms(spans), costs.excess_ms(homes));
        // Going home is cheaper, but it must do most of the job.
        if 2.0 * left_ms > gain_ms || Uses::PRESUMED.repay(left_ms, moving_ms) {
            let fragments = fragments[range.clone()].into();
            batches.push(Batch { fragments, homes: None, gain_ms, best_ms: best_ms(spans), moving_ms });
            is_rewritten[range.clone()].fill(true);
            mended[range.clone()].copy_from_slice(spans);
        }
    }
    let homing: Vec<usize> =
        (0..fragments.len()).filter(|&it| !is_rewritten[it] && mended[it] != now[it]).collect();
    let mut filled = 0;
    let fit_together = |&index: &usize, &next: &usize| {
        filled += now[index].len;
        let fits = filled + now[next].len <= most;
        filled *= u64::from(fits);
        fits
    };
    for group in homing.chunk_by(fit_together) {
        let around = group[0].saturating_sub(1)..fragments.len().min(group[group.len() - 1] + 2);
        let [from, to]: [Vec<Span>; 2] = [&now, &mended].map(|all| group.iter().map(|&it| all[it]).collect());
        batches.push(Batch {
            fragments: group.iter().map(|&index| fragments[index]).collect(),
            homes: Some(to.iter().map(|home| home.start).collect()),
            gain_ms: costs.excess_ms(&now[around.clone()]) - costs.excess_ms(&mended[around.clone()]),
            best_ms: best_ms(&now[around]),
            moving_ms: costs.moving_ms(from, to),
        });
    }
    batches.retain(|batch| HOPELESS_READS.repay(batch.gain_ms, batch.moving_ms));
    batches
}
