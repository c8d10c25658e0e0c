//! Reading the tree in the background: in large requests, giving way, and going on past damage.

use crate::drive::Costs;
use crate::fs::store::Keys;
use crate::fs::tree::Key;
use crate::fs::tree::arrange::{self, Siblings};
use crate::fs::{Error, Filesystem, Result};
use crate::volume;
use std::ops::ControlFlow;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub filesystem: &'a Filesystem,
    pub costs: &'a Costs,
    pub proceed: &'a dyn Fn() -> bool,
}

impl Reader<'_> {
    /// Gives way to programs. Call it with no lock held.
    pub fn pause(&self) -> Result<()> {
        if (self.proceed)() { Ok(()) } else { Err(volume::Error::Stopped.into()) }
    }

    /// What has gone meanwhile, or is damaged, gives `None`.
    pub fn tolerate<T>(&self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(Error::Volume(error @ (volume::Error::Damaged(_) | volume::Error::Io(_)))) => {
                if let Err(volume::Error::Failed) = self.filesystem.volume().check_writable() {
                    return Err(error.into());
                }
                log::error!("some files cannot be put in order: {error}");
                Ok(None)
            }
            Err(error @ Error::Volume(_)) => Err(error),
            Err(_) => Ok(None),
        }
    }

    /// Reads the leaf of `key` and its siblings.
    pub fn load_siblings(&self, key: Key) -> Result<Siblings> {
        let store = &self.filesystem.store;
        let siblings = store.query(|tree| arrange::siblings(tree, key))?;
        self.pause()?;
        store.preload(siblings.leaves.iter().map(|&(_, leaf)| leaf).collect(), || self.pause())?;
        Ok(siblings)
    }

    /// Visits the items from `first` to `last` in the leaves that are siblings of the first one's.
    /// Returns those leaves, unless the way to them is damaged.
    pub fn scan_siblings(
        &self,
        first: Key,
        last: Key,
        mut visit: impl FnMut(Key, &[u8]),
    ) -> Result<Option<Siblings>> {
        let Some(siblings) = self.tolerate(self.load_siblings(first))? else { return Ok(None) };
        let keys = Keys::between(first, last);
        self.scan_keys(
            Keys { high: keys.high.into_iter().chain(siblings.high).min(), ..keys },
            |key, value| {
                visit(key, value);
                ControlFlow::Continue(())
            },
        )?;
        Ok(Some(siblings))
    }

    /// Visits the items from `first` to `last`, until `visit` has had enough. Returns the key at which
    /// to go on.
    pub fn scan(
        &self,
        first: Key,
        last: Key,
        visit: impl FnMut(Key, &[u8]) -> ControlFlow<()>,
    ) -> Result<Option<Key>> {
        self.scan_keys(Keys::between(first, last), visit)
    }

    fn scan_keys(
        &self,
        keys: Keys,
        mut visit: impl FnMut(Key, &[u8]) -> ControlFlow<()>,
    ) -> Result<Option<Key>> {
        for met in self.filesystem.store.traverse(keys, &|| self.pause()) {
            let met = met?;
            if let Some((key, _)) = met.items().find(|&(key, value)| visit(key, value).is_break()) {
                return Ok(Some(key));
            }
            self.tolerate(met.node)?;
        }
        Ok(None)
    }
}
