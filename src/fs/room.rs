//! Finding room before an operation is refused for the lack of it.

use super::space::Need;
use super::store::Transaction;
use super::tree::{self, Key, Kind, arrange};
use super::{Error, Filesystem, Ino, Result};

impl Filesystem {
    /// Space that a deletion is still freeing counts as free, however long that takes.
    pub(super) fn retry_after_reaping<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let mut is_worth_waiting = true;
        loop {
            match work() {
                Err(Error::NoSpace) if is_worth_waiting => is_worth_waiting = !self.await_reaping(),
                other => return other,
            }
        }
    }

    /// A transaction that adds metadata.
    pub(super) fn transact_growing<T>(
        &self,
        mut work: impl FnMut(&mut Transaction) -> tree::Attempt<T>,
    ) -> Result<T> {
        self.retry_after_reaping(|| self.store.transact(Need::NewMetadata, &mut work))
    }

    /// Packs leaves, starting with the extents of `ino`, until overwriting can go on for a while.
    /// Returns whether that freed anything.
    ///
    /// The reserve holds an extent for every block of the volume only in leaves that are well filled.
    pub(super) fn regain_reserve(&self, ino: Ino) -> Result<bool> {
        let (blocks, before) = (self.store.area().len, self.store.totals().used_blocks.get());
        let is_short = || {
            blocks.saturating_sub(self.store.totals().used_blocks.get()) < 2 * Need::Replacement.floor(blocks)
        };
        for start in [ino.key(Kind::Extent, 0), Key::MIN] {
            let mut next = Some(start);
            while let Some(key) = next.filter(|_| is_short()) {
                next = self.store.transact(Need::Removal, |transaction| arrange::pack(transaction, key))?;
            }
        }
        Ok(self.store.totals().used_blocks.get() < before)
    }
}
