//! Keeping the volume's list of damaged files true: one leaves it when it is deleted or restored.

use super::file::extent::{Extent, MOST_BLOCKS};
use super::store::Keys;
use super::tree::{Kind, Nodes, Pointer};
use super::{Filesystem, Ino};
use crate::volume::{DamagedFile, Loss, Mending};
use std::ops::Range;

impl Filesystem {
    /// Looks at what is known as damaged again, and forgets what no longer is.
    pub fn review_damage(&self) {
        self.volume().look_into_failures();
        let health = self.volume().health();
        let known = health.damage().clone();
        for copies in known.nodes {
            self.store.try_again(Pointer::new(copies[0], copies[1]));
        }
        for (ino, file) in known.files {
            let is_damaged = self.is_still_damaged(Ino(ino), &file);
            let mut damage = health.damage();
            // A reader may have added to it meanwhile.
            if !is_damaged && damage.files.get(&ino) == Some(&file) {
                damage.files.remove(&ino);
            }
        }
    }

    fn is_still_damaged(&self, ino: Ino, file: &DamagedFile) -> bool {
        let is_gone = self.store.query(|tree| Ok(tree.get(ino.key(Kind::Inode, 0))?.is_none()));
        if matches!(is_gone, Ok(true)) {
            return false;
        }
        file.loss == Loss::Repaired
            || (file.loss == Loss::Metadata && self.lacks_items(ino))
            || file.blocks.iter().any(|run| self.has_lost_block(ino, run.clone()))
    }

    fn lacks_items(&self, ino: Ino) -> bool {
        let keys = Keys::between(ino.key(Kind::Inode, 0), ino.key(Kind::Entry, u64::MAX));
        self.store.traverse(keys, &|| Ok(())).flatten().any(|met| {
            let mut extents = met.items().filter(|(key, _)| key.kind == Kind::Extent as u8);
            met.node.is_err() || extents.any(|(key, value)| Extent::decode(key.offset, value).is_none())
        })
    }

    fn has_lost_block(&self, ino: Ino, mut blocks: Range<u64>) -> bool {
        // One block at first: a drive takes seconds over each that it cannot read.
        let mut most = 1;
        while !blocks.is_empty() {
            let next = self.store.query(|tree| super::file::extent::within(tree, ino, &blocks, 1));
            let Ok(Some(extent)) = next.as_deref().map(<[_]>::first) else { return next.is_err() };
            blocks.start =
                if extent.is_written() { extent.end().min(extent.first + most) } else { extent.end() };
            let verdicts = self.mend_blocks(ino, extent.first..blocks.start);
            if verdicts.is_err() || verdicts.iter().flatten().any(|(_, it)| it.home == Mending::Lost) {
                return true;
            }
            most = (2 * most).min(MOST_BLOCKS);
        }
        false
    }

    /// Today's path of a damaged file, or else the one that was `stored` for it.
    pub fn damaged_path(&self, ino: Ino, stored: &str) -> String {
        Some(self.describe(ino))
            .filter(|path| path.starts_with('/') || stored.is_empty())
            .unwrap_or(stored.into())
    }

    /// Lists the file that a failed request was for, if its metadata is lost: `ino`, or `name` in it.
    pub fn note_failure(&self, ino: Ino, name: Option<&[u8]>, path: &str) {
        if self.volume().health().damage().nodes.is_empty() {
            return;
        }
        let named =
            name.and_then(|name| self.store.query(|tree| self.parts.index.find(tree, ino, name)).ok()?.entry);
        let (ino, path) =
            named.map_or((ino, if name.is_some() { "" } else { path }), |entry| (entry.ino, path));
        let is_known = self.volume().health().damage().files.contains_key(&ino.0);
        if !is_known && self.lacks_items(ino) {
            self.volume().health().damage().add_file(ino.0, Loss::Metadata, 0..0, path);
        }
    }

    /// Takes the errors so far as seen, and the files that a repair has changed.
    pub fn acknowledge_health(&self) -> super::Result<()> {
        let volume = self.volume();
        volume.check_writable()?;
        self.review_damage();
        volume.health().acknowledge();
        volume.note_ssd_filled();
        let mut damage = volume.health().damage();
        damage.files.retain(|_, file| file.loss != Loss::Repaired);
        damage.has_more &= !damage.files.is_empty();
        drop(damage);
        Ok(volume.store_health()?)
    }
}
