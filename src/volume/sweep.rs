//! Reading many scattered things in one pass of the head.

use super::disk::MappedDisk;
use super::{Context, Volume, bytes};
use crate::address::{BLOCK_SIZE, Block, Span};
use crate::device::Buffer;

/// The blocks of one thing.
pub struct Swept<'a> {
    span: Span,
    bytes: &'a [u8],
    unreadable: &'a [Block],
}

impl<'a> Swept<'a> {
    /// Each block in turn, or `None` for one that could not be read.
    pub fn blocks(&self) -> impl Iterator<Item = Option<&'a [u8]>> + use<'a> {
        let unreadable = self.unreadable;
        let blocks = self.span.blocks().zip(self.bytes.chunks(BLOCK_SIZE));
        blocks.map(move |(number, block)| (!unreadable.contains(&number)).then_some(block))
    }
}

impl MappedDisk {
    pub(super) fn sweep<T, E>(
        &self,
        context: &Context,
        things: impl IntoIterator<Item = (Span, T)>,
        before_read: impl FnMut() -> Result<(), E>,
        visit: impl FnMut(T, Swept) -> Result<(), E>,
    ) -> Result<(), E> {
        self.sweep_by(|span, into, _| self.read(context, span, into).is_ok(), things, before_read, visit)
    }

    /// `read` says whether it could, and adds the blocks that are not to be trusted all the same.
    fn sweep_by<T, E>(
        &self,
        mut read: impl FnMut(Span, &mut [u8], &mut Vec<Block>) -> bool,
        things: impl IntoIterator<Item = (Span, T)>,
        mut before_read: impl FnMut() -> Result<(), E>,
        mut visit: impl FnMut(T, Swept) -> Result<(), E>,
    ) -> Result<(), E> {
        let placement = self.placement();
        let mapped = Span::between(Block(0), self.usable.end());
        let place = |span: Span| match mapped.encloses(span) && !span.is_empty() {
            true => placement.place_of(span.start).0,
            false => 0,
        };
        let mut things: Vec<(u64, Span, T)> =
            things.into_iter().map(|(span, it)| (place(span), span, it)).collect();
        // A move waits for all who hold the placement.
        drop(placement);
        things.sort_by_key(|&(place, ..)| place);
        let shift = |(place, span, _): &(u64, Span, T)| place.wrapping_sub(span.start.0);
        let in_line = things.chunk_by(|left, right| shift(left) == shift(right));
        let groups =
            in_line.flat_map(|line| self.costs.sweeps(line, |(_, span, _)| (span.start, span.end())));
        let groups: Vec<usize> = groups.map(<[_]>::len).collect();

        let (mut things, mut buffer) = (things.into_iter(), Buffer::default());
        for count in groups {
            before_read()?;
            let group = &things.as_slice()[..count];
            let start = group[0].1.start;
            let all =
                Span::between(start, group.iter().map(|(_, span, _)| span.end()).fold(start, Block::max));
            let blocks = buffer.scratch(bytes(all.len));
            let mut read =
                |span, into: &mut [u8], doubted: &mut _| mapped.encloses(span) && read(span, into, doubted);
            let mut doubted = Vec::new();
            let is_whole = read(all, blocks, &mut doubted);
            for (_, span, thing) in things.by_ref().take(count) {
                let own = &mut blocks[bytes(span.start - start)..][..bytes(span.len)];
                let mut unreadable: Vec<Block> =
                    doubted.iter().copied().filter(|&it| span.contains(it)).collect();
                // A drive takes seconds to give up on a sector, so it is asked for as seldom as can be.
                if !is_whole && (span == all || !read(span, own, &mut unreadable)) {
                    for (block, into) in span.chunks(1).zip(own.chunks_mut(BLOCK_SIZE)) {
                        if block == span || !read(block, into, &mut unreadable) {
                            unreadable.push(block.start);
                        }
                    }
                }
                visit(thing, Swept { span, bytes: own, unreadable: &unreadable })?;
            }
        }
        Ok(())
    }
}

impl Volume {
    /// Reads the span of each thing, in the order of the disk and in few requests, and visits it.
    /// `before_read` can stop the work before any request.
    pub fn sweep<T, E>(
        &self,
        things: impl IntoIterator<Item = (Span, T)>,
        before_read: impl FnMut() -> Result<(), E>,
        visit: impl FnMut(T, Swept) -> Result<(), E>,
    ) -> Result<(), E> {
        let (members, leader) = (&self.parts.members, self.leader());
        let context = Context { disk: Some(leader.seat), ..self.context };
        leader.disk.sweep_by(
            |span, into, _| members.read(&context, span, into).is_ok(),
            things,
            before_read,
            visit,
        )
    }

    /// The same, on both disks of a mirror at once, unless the context is for one. A block on which they differ counts as unreadable.
    pub fn sweep_every_disk<T, E>(
        &self,
        things: impl IntoIterator<Item = (Span, T)>,
        before_read: impl FnMut() -> Result<(), E>,
        visit: impl FnMut(T, Swept) -> Result<(), E>,
    ) -> Result<(), E> {
        let (members, context, mut spare) = (&self.parts.members, &self.context, Buffer::default());
        let read = |span: Span, into: &mut [u8], doubted: &mut Vec<Block>| {
            let whole = members.chosen(context).map_or_else(|| members.whole(), |only| vec![only]);
            let read =
                |index: usize, into: &mut [u8]| members.read_on(context, &whole[index], span, into).is_ok();
            if whole.len() == 1 {
                return read(0, into);
            }
            let other = spare.scratch(into.len());
            let is_read = std::thread::scope(|scope| {
                let beside = std::thread::Builder::new().spawn_scoped(scope, || read(1, other));
                read(0, into) & beside.is_ok_and(|thread| thread.join().unwrap_or(false))
            });
            let pairs = span.blocks().zip(into.chunks(BLOCK_SIZE).zip(other.chunks(BLOCK_SIZE)));
            doubted.extend(pairs.filter(|(_, (own, other))| is_read && own != other).map(|(block, _)| block));
            is_read
        };
        self.leader().disk.sweep_by(read, things, before_read, visit)
    }
}
