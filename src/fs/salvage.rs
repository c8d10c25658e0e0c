//! Reading an inode's items one leaf at a time, so that a lost leaf hides only its own.

use super::file::extent::Extent;
use super::store::Keys;
use super::tree::Kind;
use super::{Entry, Error, Filesystem, Ino, Inode, Result};
use crate::address::BLOCK_BYTES;
use std::ops::Range;

impl Filesystem {
    /// Items by offset. One that is lost stands for all up to the next item's offset.
    fn salvage(&self, ino: Ino, kind: Kind) -> impl Iterator<Item = (u64, Result<Vec<u8>>)> + '_ {
        let traversal =
            self.store.traverse(Keys::between(ino.key(kind, 0), ino.key(kind, u64::MAX)), &|| Ok(()));
        traversal.flatten().flat_map(|met| {
            let items: Vec<_> = met.items().map(|(key, value)| (key.offset, Ok(value.to_vec()))).collect();
            items.into_iter().chain(met.node.err().map(|error| (met.keys.low.offset, Err(error))))
        })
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
