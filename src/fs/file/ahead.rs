//! Looks up where the blocks lie that a stream is coming to.

use super::extent;
use crate::ahead::{Coming, FilePart};
use crate::fs::{Filesystem, Ino};

/// So many extents are looked up under one hold of the tree, and so many for one stream at a time.
const EXTENTS_AT_ONCE: usize = 256;
const MOST_EXTENTS: usize = 1 << 15;

impl Filesystem {
    pub(super) fn read_ahead(&self, coming: &Coming) {
        let (mut pieces, mut blocks) = (Vec::new(), coming.far.clone().unwrap_or(coming.near.clone()));
        blocks.end = blocks.end.max(coming.near.end);
        for _ in 0..MOST_EXTENTS / EXTENTS_AT_ONCE {
            // A failure here shows when the blocks are asked for.
            let found =
                self.store.query(|tree| extent::within(tree, Ino(coming.object), &blocks, EXTENTS_AT_ONCE));
            let extents = found.unwrap_or_default();
            pieces.extend(
                extents
                    .iter()
                    .filter(|it| it.is_written())
                    .map(|it| FilePart { first: it.first, span: it.span }),
            );
            let Some(last) = extents.get(EXTENTS_AT_ONCE - 1) else { break };
            blocks.start = last.end();
        }
        self.volume().stream(coming, &pieces);
    }
}
