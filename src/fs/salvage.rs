//! Reading an inode's items one leaf at a time, so that a lost leaf hides only its own.

use super::file::extent::Extent;
use super::tree::{Key, Kind, Nodes};
use super::{Entry, Error, Filesystem, Ino, Inode, Result};
use crate::address::BLOCK_BYTES;
use std::ops::Range;

/// Items by offset. One that is lost stands for all up to the next item's offset.
type Items = Vec<(u64, Result<Vec<u8>>)>;

impl Filesystem {
    /// The items of the same object and kind as `first`, from it to the end of its leaf, and the
    /// greater offset at which to go on.
    fn salvage_leaf(&self, first: Key) -> (Items, Option<u64>) {
        let (wanted, mut beyond) = (first..=first.at(u64::MAX), None);
        let items = self.store.query(|tree| {
            let leaf = tree.descend(first, |pointer, index| {
                let parent = tree.node(pointer).ok().filter(|parent| index + 1 < parent.len());
                beyond = parent.map(|parent| parent.key(index + 1)).into_iter().chain(beyond).min();
            })?;
            let items = leaf.node.items().filter(|(key, _)| wanted.contains(key));
            Ok(items.map(|(key, value)| (key.offset, Ok(value.to_vec()))).collect())
        });
        let next = beyond.filter(|&key| key > first && wanted.contains(&key)).map(|key| key.offset);
        (items.unwrap_or_else(|error| vec![(first.offset, Err(error))]), next)
    }

    fn salvage(&self, ino: Ino, kind: Kind) -> impl Iterator<Item = (u64, Result<Vec<u8>>)> + '_ {
        let mut next = Some(0);
        let leaves = std::iter::from_fn(move || {
            let items;
            (items, next) = self.salvage_leaf(ino.key(kind, next?));
            Some(items)
        });
        leaves.flatten()
    }

    /// Like [`Filesystem::entries`], but it goes on after an error, and does without the inode.
    pub fn salvage_entries(&self, directory: Ino) -> impl Iterator<Item = Result<Entry>> + '_ {
        self.salvage(directory, Kind::Entry).map(|(position, value)| {
            Entry::decode(position, &value?).ok_or_else(|| Error::damaged("an entry is malformed"))
        })
    }

    /// The ranges of a file's bytes that are not holes, in order, each with the error if it is
    /// not known where those bytes lie.
    pub fn salvage_ranges(&self, file: &Inode) -> impl Iterator<Item = (Range<u64>, Result<()>)> + '_ {
        let size = file.size;
        let at = move |block: u64| block.saturating_mul(BLOCK_BYTES).min(size);
        let inline = (file.blocks == 0).then(|| (0..at(1), Ok(())));
        let mut items =
            (file.blocks > 0).then(|| self.salvage(file.ino, Kind::Extent)).into_iter().flatten().peekable();
        let extents = std::iter::from_fn(move || {
            let (first, value) = items.next()?;
            let malformed = || Error::damaged("an extent is malformed");
            Some(match value.and_then(|value| Extent::decode(first, &value).ok_or_else(malformed)) {
                Ok(extent) => (at(first)..at(if extent.is_written() { extent.end() } else { first }), Ok(())),
                Err(error) => (at(first)..items.peek().map_or(size, |(next, _)| at(*next)), Err(error)),
            })
        });
        inline.into_iter().chain(extents).filter(|(bytes, _)| !bytes.is_empty())
    }
}
