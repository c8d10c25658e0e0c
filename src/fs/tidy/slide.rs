//! Gathering the free blocks of a stretch of the volume at its end, by sliding what it holds
//! towards its start. That keeps the order of everything, so it undoes no tidying.

use super::mover::{Move, Mover};
use super::nodes::{self, Link};
use super::reader::Reader;
use crate::address::{Block, Span};
use crate::fs::file::extent::Extent;
use crate::fs::tree::{Key, Kind, Pointer};
use crate::fs::{Ino, Result};
use std::collections::{BTreeMap, VecDeque};

/// As many extents and nodes as one pass over the tree keeps: about 16 MiB.
const MOST_OCCUPANTS: usize = 1 << 19;
/// A gap is left alone if the run behind it would have to go through it in more steps than this.
const MOST_STEPS: u64 = 64;

/// A stretch, and what lies in it in order. Only the tree knows that.
#[derive(Default)]
pub struct Stretch {
    pub span: Span,
    /// Each with its file, and its first block in that.
    extents: VecDeque<(Span, Ino, u64)>,
    /// Each at its first copy in the stretch.
    nodes: VecDeque<(Block, Link)>,
}

/// Finds what lies in the first of `spans`, and in as many more as memory allows.
pub fn stretches(reader: &Reader, spans: &[Span]) -> Result<Vec<Stretch>> {
    let mut stretches: Vec<Stretch> =
        spans.iter().map(|&span| Stretch { span, ..Stretch::default() }).collect();
    let by_start: BTreeMap<Block, usize> = spans.iter().map(|span| span.start).zip(0..).collect();
    let around = |block: Block| {
        by_start.range(..=block).next_back().map(|it| *it.1).filter(|&it| spans[it].contains(block))
    };
    let (mut next, last) = (Some(Key::MIN), Ino(u64::MAX).key(Kind::Entry, u64::MAX));
    while let Some(first) = next {
        let siblings = reader.scan_siblings(first, last, |key, value| {
            if key.kind == Kind::Extent as u8
                && let Some(extent) = Extent::decode(key.offset, value)
                && let Some(stretch) = around(extent.span.start).and_then(|index| stretches.get_mut(index))
            {
                stretch.extents.push_back((extent.span, Ino(key.object), extent.first));
            }
        })?;
        let Some(siblings) = siblings else { break };
        let above = siblings.ancestors.iter().map(|&(level, pointer)| Link { key: first, level, pointer });
        for link in above.chain(siblings.leaves.iter().map(|&(key, pointer)| Link { key, level: 0, pointer }))
        {
            for copy in link.pointer.copies() {
                around(copy)
                    .and_then(|it| stretches.get_mut(it))
                    .into_iter()
                    .for_each(|it| it.nodes.push_back((copy, link)));
            }
        }
        let count = |stretches: &[Stretch]| {
            stretches.iter().map(|it| it.extents.len() + it.nodes.len()).sum::<usize>()
        };
        while stretches.len() > 1 && count(&stretches) > MOST_OCCUPANTS {
            stretches.pop();
        }
        next = siblings.high.filter(|&high| high > first);
    }
    for Stretch { extents, nodes, .. } in &mut stretches {
        extents.make_contiguous().sort_unstable();
        nodes.make_contiguous().sort_unstable_by_key(|(copy, _)| *copy);
        let mut seen = rustc_hash::FxHashSet::default();
        nodes.retain(|(_, link)| seen.insert(link.pointer.home()));
    }
    Ok(stretches)
}

impl Stretch {
    /// Fills the next gap, and returns how many blocks that wrote, or `None` once all is done. What
    /// cannot move is passed by.
    pub fn slide(&mut self, mover: &mut Mover) -> Result<Option<u64>> {
        let reader = mover.reader;
        let (store, most) = (&reader.filesystem.store, reader.filesystem.store.most_lent());
        reader.pause()?;
        if store.first_free(self.span, most)?.is_none_or(|gap| gap.len < most || gap.start > self.span.start)
        {
            store.reclaim()?;
        }
        let Some(gap) = store.first_free(self.span, most)? else { return Ok(None) };
        self.span = Span::between(gap.start, self.span.end());
        while self.extents.pop_front_if(|(span, ..)| span.start < gap.end()).is_some() {}
        while self.nodes.pop_front_if(|(copy, _)| *copy < gap.end()).is_some() {}
        let next_node = self.nodes.front().map_or(self.span.end(), |&(copy, _)| copy);
        if self.extents.is_empty() && self.nodes.is_empty() {
            return store.reclaim().map(|()| None);
        }
        let mut loan = store.lend()?;
        let (mut to, mut written) = (gap.start, 0);
        if (gap.len < most && self.is_solid_behind(gap)) || !loan.add(gap)? {
            to = gap.end();
        } else if self.extents.front().is_some_and(|(span, ..)| span.start < next_node) {
            let mut moves = Vec::new();
            while let Some((span, ino, first)) =
                self.extents.pop_front_if(|it| to < gap.end() && it.0.start < next_node)
            {
                let from = Span::new(span.start, span.len.min(gap.end() - to));
                moves.push(Move { ino, first, from, to });
                if from.len < span.len {
                    self.extents.push_front((Span::between(from.end(), span.end()), ino, first + from.len));
                }
                to = to + from.len;
            }
            written = mover.carry_out(&moves, &mut loan)?;
        } else {
            // As many as fit, so that they lie together and their two copies apart.
            let count = (gap.len / 2).min(self.nodes.len() as u64);
            let mut links: Vec<Link> =
                self.nodes.drain(..count.max(1) as usize).map(|(_, link)| link).collect();
            links.sort_unstable_by_key(|link| link.key);
            let places = Span::new(to, count).blocks().map(|home| Pointer::new(home, home + count));
            written =
                nodes::relocate(&reader, &links.into_iter().zip(places).collect::<Vec<_>>(), &mut loan)?;
            to = to + 2 * count;
        }
        self.span = Span::between(to, self.span.end());
        Ok(Some(written))
    }

    fn is_solid_behind(&self, gap: Span) -> bool {
        let mut end = gap.end();
        let mut run = self
            .extents
            .iter()
            .take_while(|(span, ..)| std::mem::replace(&mut end, span.end()) == span.start);
        run.any(|(span, ..)| span.end() - gap.end() > MOST_STEPS * gap.len)
    }
}
