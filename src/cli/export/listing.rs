//! The entries of a directory that may be damaged.

use crate::fs::{Entry, Error, Filesystem, Ino, Inode, Result};

pub struct Listing<'a> {
    /// `None` if it cannot be read; its entries may be readable all the same.
    pub inode: Option<Inode>,
    entries: Box<dyn Iterator<Item = Result<Entry>> + 'a>,
    found: u64,
    failure: Option<Error>,
}

impl<'a> Listing<'a> {
    pub fn new(filesystem: &'a Filesystem, ino: Ino, inode: Option<Inode>) -> Self {
        Self { inode, entries: Box::new(filesystem.salvage_entries(ino)), found: 0, failure: None }
    }

    /// The next entry that can be read. Its name cannot lead out of the directory.
    pub fn next(&mut self) -> Option<Entry> {
        let entry = self.entries.find_map(|entry| entry.map_err(|error| self.failure = Some(error)).ok());
        entry.inspect(|_| self.found += 1)
    }

    /// What was lost, once the listing has ended.
    pub fn loss(&self) -> Option<String> {
        let failure = self.failure.as_ref()?;
        Some(match self.inode.as_ref().map(|inode| inode.size.saturating_sub(self.found)) {
            Some(missing @ 1..) => format!("{missing} of its entries cannot be read: {failure}"),
            _ => format!("some of its entries may be missing: {failure}"),
        })
    }
}
