//! Reading the tree in the background: in large requests, giving way, and going on past damage.

use crate::drive::Costs;
use crate::fs::tree::arrange::{self, Siblings};
use crate::fs::tree::{Key, Nodes};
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
        let later = siblings.leaves.iter().map(|&(low, _)| low).filter(|&low| low > first && low <= last);
        for start in [first].into_iter().chain(later) {
            // The copy is visited with the tree unlocked.
            let leaf = self.filesystem.store.query(|tree| Ok(tree.leaf(start)?.node.clone()));
            for leaf in self.tolerate(leaf)?.iter() {
                leaf.items()
                    .filter(|(key, _)| (start..=last).contains(key))
                    .for_each(|(key, it)| visit(key, it));
            }
        }
        Ok(Some(siblings))
    }

    /// Visits the items from `first` to `last`, until `visit` has had enough. Returns the key at which
    /// to go on. An item that changes leaves meanwhile may be missed or seen twice.
    pub fn scan(
        &self,
        first: Key,
        last: Key,
        mut visit: impl FnMut(Key, &[u8]) -> ControlFlow<()>,
    ) -> Result<Option<Key>> {
        let (mut next, mut rest) = (Some(first), None);
        while let Some(first) = next.filter(|&next| next <= last && rest.is_none()) {
            let siblings = self.scan_siblings(first, last, |key, value| {
                rest = rest.or_else(|| visit(key, value).is_break().then_some(key));
            })?;
            next = siblings.and_then(|siblings| siblings.high).filter(|&high| high > first);
        }
        Ok(rest)
    }
}
