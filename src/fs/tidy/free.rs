//! Whether a new large file would find long runs, and where gathering some costs least.

use super::reader::Reader;
use crate::address::{Block, Span};
use crate::fs::Result;
use crate::fs::space::bitmap::{self, Bitmap, GROUP_BLOCKS};
use crate::fs::space::{Need, is_scarce};
use crate::fs::tree::{Key, Kind};
use std::collections::BTreeMap;

/// Long runs are kept for a file of one part in this many of the volume.
const LARGEST_FILE: u64 = 20;
/// A run is long if the seek to it takes one part in this many of the time to read it. Gathering
/// makes runs of twice that length, so that a little use does not undo it.
const SEEK_SHARE: f64 = 20.0;
/// But none is long below two groups, of which the allocator may see one as whole.
const SHORTEST_RUN: u64 = 2 * GROUP_BLOCKS;

/// The time to slide one block.
pub fn sliding_ms(reader: &Reader) -> f64 {
    let most = reader.filesystem.store.most_lent();
    reader.costs.copying_ms(most) / most as f64
}

/// The time to win back each block of long runs, if `blocks` more of them are used. It is none while
/// there are enough.
pub fn price_of_room(reader: &Reader, blocks: u64) -> Result<f64> {
    let (area, FreeSpace { free_blocks, wanted, .. }) =
        (reader.filesystem.store.area(), FreeSpace::new(reader, 0));
    let is_tight = blocks > 0
        && is_scarce(free_blocks, area)
        && (wanted + blocks > free_blocks
            || FreeSpace::new(reader, wanted + blocks).scattered(reader)?.is_some());
    Ok(if is_tight {
        sliding_ms(reader) * (area.len - free_blocks) as f64 / free_blocks.max(1) as f64
    } else {
        0.0
    })
}

pub struct FreeSpace {
    pub free_blocks: u64,
    /// How many blocks should lie in long runs.
    pub wanted: u64,
    /// The length of the runs to be made.
    run_blocks: u64,
}

impl FreeSpace {
    /// `needed` is how many blocks of files wait for a long run.
    pub fn new(reader: &Reader, needed: u64) -> Self {
        let (store, costs) = (&reader.filesystem.store, reader.costs);
        let blocks = store.area().len;
        let (free_blocks, reserve) =
            (blocks.saturating_sub(store.totals().used_blocks.get()), Need::NewData.floor(blocks));
        let run_blocks = 2 * ((SEEK_SHARE * costs.reaching_ms / costs.block_ms) as u64).max(SHORTEST_RUN);
        // The reserve is no place of its own, so on a small volume a run may take it in.
        let usable = free_blocks.saturating_sub(reserve);
        let wanted =
            (blocks / LARGEST_FILE).max(run_blocks).min(usable + usable.min(reserve).min(run_blocks / 2));
        let wanted = wanted.max(needed.min(free_blocks));
        Self { free_blocks, wanted, run_blocks: run_blocks.min(wanted) }
    }

    /// The free blocks of each group, or `None` if enough of them lie in long runs.
    pub fn scattered(&self, reader: &Reader) -> Result<Option<Vec<u16>>> {
        let (store, mut counts) = (&reader.filesystem.store, Vec::new());
        let (area, mut loaded_from, mut run, mut in_long_runs) = (store.area(), None, Span::default(), 0);
        let if_long = |run: Span| if 2 * run.len >= self.run_blocks { run.len } else { 0 };
        // From the end, where a volume that was never full has all that it needs.
        for group in (area.start.0 / GROUP_BLOCKS..area.end().0.div_ceil(GROUP_BLOCKS)).rev() {
            let key = Key::global(Kind::Bitmap, group);
            if loaded_from.is_none_or(|low| key < low) {
                loaded_from = Some(reader.load_siblings(key)?.low);
            }
            let bitmap = store.query(|tree| Bitmap::load(tree, group))?;
            let runs: Vec<Span> = bitmap.runs(group, false).filter_map(|run| run.overlap(area)).collect();
            counts.push(runs.iter().map(|run| run.len as u16).sum());
            for earlier in runs.into_iter().rev() {
                let joins = earlier.end() == run.start;
                in_long_runs += if joins { 0 } else { if_long(run) };
                run = if joins { Span::between(earlier.start, run.end()) } else { earlier };
            }
            // An eighth may go before anything is done about it.
            if in_long_runs + if_long(run) >= self.wanted - self.wanted / 8 {
                return Ok(None);
            }
        }
        counts.reverse();
        Ok(Some(counts))
    }

    /// The stretches whose free blocks would make the long runs, each with its used blocks. Those
    /// with the fewest come first.
    pub fn stretches(&self, area: Span, counts: &[u16]) -> Vec<(Span, u64)> {
        let start_of = |index: usize| bitmap::group_span(area.start.0 / GROUP_BLOCKS + index as u64).start;
        let (mut candidates, mut end, mut free) = (Vec::new(), 0, 0);
        // Programs may have taken some since the runs were planned.
        let run_blocks = self.run_blocks.min(counts.iter().map(|&count| u64::from(count)).sum());
        for (first, &count) in counts.iter().enumerate() {
            while end < counts.len() && free < run_blocks {
                (free, end) = (free + u64::from(counts[end]), end + 1);
            }
            let span = Span::between(start_of(first), start_of(end)).overlap(area);
            candidates.extend(span.filter(|_| free >= run_blocks && count > 0).map(|it| (it.len - free, it)));
            free = free.saturating_sub(count.into());
        }
        candidates.sort_unstable();
        let (mut taken, mut chosen, mut gathered) = (BTreeMap::<Block, Block>::new(), Vec::new(), 0);
        for (used, span) in candidates {
            let is_apart = taken.range(..span.end()).next_back().is_none_or(|(_, &end)| end <= span.start);
            if is_apart && gathered < self.wanted {
                taken.insert(span.start, span.end());
                chosen.push((span, used));
                gathered += span.len - used;
            }
        }
        chosen
    }
}
