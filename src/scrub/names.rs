//! Turning damage to inodes into findings with paths.

use super::findings::Finding;
use super::progress::Scrub;
use crate::address::{BLOCK_BYTES, Block};
use crate::fs::store::Keys;
use crate::fs::tree::Kind;
use crate::fs::{Entry, Ino};
use crate::volume::Result;
use crate::volume::{Loss, Mending};
use rustc_hash::FxHashSet;
use std::collections::{BTreeMap, BTreeSet};

/// A few MiB of them. Naming them may take a traversal of the whole tree, so it waits for many.
const MOST_WAITING: usize = 50_000;

/// The damage that waits to be named.
#[derive(Default)]
pub(super) struct Casualties {
    /// The blocks that have a good copy, and a home that does not keep it.
    pub uncured: u64,
    /// For each file and fate, how many blocks and the first of them.
    blocks: BTreeMap<(Ino, Mending), (u64, u64)>,
    /// From the first to the last inode of each range that has lost items.
    items: BTreeMap<u64, u64>,
    pub bad_nodes: FxHashSet<Block>,
    /// The files on the volume's list that have been reported.
    listed: FxHashSet<u64>,
}

impl Casualties {
    pub fn add_block(&mut self, ino: Ino, number: u64, mending: Mending) {
        self.uncured += u64::from(mending == Mending::BadSector);
        if mending != Mending::Sound {
            let (count, first) = self.blocks.entry((ino, mending)).or_insert((0, number));
            (*count, *first) = (*count + 1, number.min(*first));
        }
    }

    pub fn add_items(&mut self, keys: Keys) {
        let last = keys.high.map_or(u64::MAX, |high| {
            high.object.saturating_sub((high <= Ino(high.object).key(Kind::Inode, 0)).into())
        });
        self.items.entry(keys.low.object).and_modify(|end| *end = last.max(*end)).or_insert(last);
    }

    pub fn is_full(&self) -> bool {
        self.blocks.len() + self.items.len() + self.bad_nodes.len() >= MOST_WAITING
    }

    /// Reports every name of each file, and forgets them.
    pub fn report(&mut self, scrub: &Scrub) -> Result<()> {
        let Self { blocks, items, listed, .. } = std::mem::take(self);
        self.listed = listed;
        let (filesystem, health) = (scrub.filesystem, scrub.filesystem.volume().health());
        let has_lost_items =
            |ino: Ino| items.range(..=ino.0).next_back().is_some_and(|(_, &last)| ino.0 <= last);
        let mut report = |ino: Ino, path: String| {
            for (&(_, mending), &(count, first)) in blocks.range((ino, Mending::Sound)..=(ino, Mending::Lost))
            {
                let what = match (count, first * BLOCK_BYTES) {
                    (1, byte) => format!("the block at byte {byte} is damaged"),
                    (_, byte) => format!("{count} blocks are damaged, the first at byte {byte}"),
                };
                scrub.report(Finding::of(path.clone(), &what, mending));
            }
            if has_lost_items(ino) {
                scrub.report(Finding::of(path.clone(), "its metadata is damaged", Mending::Lost));
                health.damage().add_file(ino.0, Loss::Metadata, 0..0, &path);
            } else if blocks.contains_key(&(ino, Mending::Lost)) && filesystem.describe(ino) != path {
                health.damage().add_file(ino.0, Loss::Data, 0..0, &path);
            }
            self.listed.extend(health.damage().files.contains_key(&ino.0).then_some(ino.0));
        };
        // An inode knows only its newest name, and a lost one none. The others have to be looked for.
        let mut sought = BTreeMap::new();
        for ino in blocks.keys().map(|&(ino, _)| ino).collect::<BTreeSet<_>>() {
            let path = filesystem.describe(ino);
            if path.starts_with('/')
                && filesystem.inode(ino).is_ok_and(|it| it.links == 1)
                && !has_lost_items(ino)
            {
                report(ino, path);
            } else {
                sought.insert(ino, false);
            }
        }
        if has_lost_items(Ino::ROOT) {
            report(Ino::ROOT, "/".into());
        }
        if sought.is_empty() && items.is_empty() {
            return Ok(());
        }
        scrub.traverse(Keys::ALL, |met| {
            let entries = met.items().filter(|(key, _)| key.kind == Kind::Entry as u8);
            for (key, entry) in
                entries.filter_map(|(key, value)| Some((key, Entry::decode(key.offset, value)?)))
            {
                let is_sought = sought.get_mut(&entry.ino).map(|is_named| *is_named = true).is_some();
                if is_sought || has_lost_items(entry.ino) {
                    let directory = filesystem.describe(Ino(key.object));
                    report(
                        entry.ino,
                        format!(
                            "{}/{}",
                            directory.trim_end_matches('/'),
                            String::from_utf8_lossy(&entry.name).escape_debug()
                        ),
                    );
                }
            }
            Ok(())
        })?;
        sought
            .into_iter()
            .filter(|(_, is_named)| !is_named)
            .for_each(|(ino, _)| report(ino, filesystem.describe(ino)));
        Ok(())
    }

    /// Reports the damage that was found before the scrub was stopped, and is still there.
    pub fn report_earlier(&self, scrub: &Scrub) {
        let damage = scrub.filesystem.volume().health().damage().clone();
        for (&ino, file) in
            damage.files.iter().filter(|(ino, it)| !self.listed.contains(ino) && it.loss != Loss::Repaired)
        {
            let path = scrub.filesystem.damaged_path(Ino(ino), &file.path);
            scrub.report(Finding::of(path, "it was found damaged earlier", Mending::Lost));
        }
        if !damage.nodes.is_empty() && scrub.outcome.get().unmended == 0 {
            scrub.report(Finding::of("some metadata".into(), "it was found damaged earlier", Mending::Lost));
        }
    }
}
