//! The items that record used blocks: a bitmap for each group, and a summary for each region of
//! groups. A missing item means that all is free, so formatting writes almost nothing.

use crate::address::{Block, Span};
use crate::fs::Error;
use crate::fs::tree::{Attempt, Key, Kind, Nodes, NodesMut};
use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub const GROUP_BLOCKS: u64 = 4096;
pub const REGION_GROUPS: u64 = 256;

/// For each group of a region, by how much its longest free run is short of the whole group.
pub type Summary = [U16; REGION_GROUPS as usize];

/// One bit for each block of a group, set if it is used.
#[derive(Clone, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Bitmap([U64; GROUP_BLOCKS as usize / 64]);

pub fn group_span(group: u64) -> Span {
    Span::new(Block(group * GROUP_BLOCKS), GROUP_BLOCKS)
}

/// The groups that `span` touches, each with its part of it.
pub fn groups(span: Span) -> impl Iterator<Item = (u64, Span)> {
    (span.start.0 / GROUP_BLOCKS..span.end().0.div_ceil(GROUP_BLOCKS))
        .filter_map(move |group| Some((group, group_span(group).overlap(span)?)))
}

fn load<T: FromBytes>(tree: &impl Nodes, key: Key) -> Attempt<T> {
    let damaged = |_| Error::damaged("an allocation record has the wrong size").into();
    tree.get(key)?.map_or_else(|| Ok(T::new_zeroed()), |value| T::read_from_bytes(value).map_err(damaged))
}

fn store(tree: &mut impl NodesMut, key: Key, value: &[u8]) -> Attempt<()> {
    if value.iter().all(|&byte| byte == 0) { tree.remove(key).map(drop) } else { tree.put(key, value) }
}

pub fn summary(tree: &impl Nodes, region: u64) -> Attempt<Summary> {
    load(tree, Key::global(Kind::Summary, region))
}

impl Bitmap {
    pub fn load(tree: &impl Nodes, group: u64) -> Attempt<Self> {
        load(tree, Key::global(Kind::Bitmap, group))
    }

    pub fn all_free() -> Self {
        Self::new_zeroed()
    }

    /// Whether `block`, which lies in this group, is used.
    pub fn is_used(&self, block: Block) -> bool {
        self.0[(block.0 % GROUP_BLOCKS / 64) as usize].get() >> (block.0 % 64) & 1 != 0
    }

    /// Sets the bits of `part`, which lies in one group, and returns how many changed.
    pub fn set(&mut self, part: Span, used: bool) -> u64 {
        let (mut at, mut changed) = (part.start.0 % GROUP_BLOCKS, 0);
        let end = at + part.len;
        while at < end {
            let bits = (64 - at % 64).min(end - at);
            let mask = (u64::MAX >> (64 - bits)) << (at % 64);
            let word = &mut self.0[at as usize / 64];
            let new = if used { word.get() | mask } else { word.get() & !mask };
            changed += u64::from((new ^ word.get()).count_ones());
            word.set(new);
            at += bits;
        }
        changed
    }

    /// The first bit from `at` on that is as `used` says, or the end of the group.
    fn next(&self, mut at: u64, used: bool) -> u64 {
        while let Some(word) = self.0.get(at as usize / 64) {
            let rest = (if used { word.get() } else { !word.get() }) >> (at % 64);
            if rest != 0 {
                return at + u64::from(rest.trailing_zeros());
            }
            at += 64 - at % 64;
        }
        GROUP_BLOCKS
    }

    /// The runs of used or of free blocks, if this is the bitmap of `group`.
    pub fn runs(&self, group: u64, used: bool) -> impl Iterator<Item = Span> + '_ {
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = self.next(end, used);
            end = self.next(start, !used);
            (start < end).then(|| Span::new(group_span(group).start + start, end - start))
        })
    }

    /// This group's number in its [`Summary`].
    pub fn shortfall(&self) -> u16 {
        let (mut longest, mut open) = (0, 0);
        for word in self.0.iter().map(|word| word.get()) {
            open += word.trailing_zeros();
            longest = longest.max(open);
            if word == u64::MAX {
                open = 0;
            } else if word != 0 {
                open = word.leading_zeros();
                // Each pass shortens every free run of the word by one.
                let (mut free, mut passes) = (if word.count_zeros() > longest { !word } else { 0 }, 0);
                while free != 0 {
                    (free, passes) = (free & free << 1, passes + 1);
                }
                longest = longest.max(passes);
            }
        }
        GROUP_BLOCKS as u16 - longest as u16
    }
}

/// Records that `span` has become used, or free.
pub fn mark(tree: &mut impl NodesMut, span: Span, used: bool) -> Attempt<()> {
    for (group, part) in groups(span) {
        let mut bitmap = Bitmap::load(tree, group)?;
        if bitmap.set(part, used) != part.len {
            return Err(Error::damaged(format!("the allocation of block {} is wrong", part.start)).into());
        }
        store(tree, Key::global(Kind::Bitmap, group), bitmap.as_bytes())?;
        let (mut summary, after) = (summary(tree, group / REGION_GROUPS)?, bitmap.shortfall().into());
        if std::mem::replace(&mut summary[(group % REGION_GROUPS) as usize], after) != after {
            store(tree, Key::global(Kind::Summary, group / REGION_GROUPS), summary.as_bytes())?;
        }
    }
    Ok(())
}
