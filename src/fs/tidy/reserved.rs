//! Exchanging cylinders without copying the blocks that files have only reserved.
//!
//! The bitmaps show those as used, so one pass over the tree finds them. Any may have been written
//! by the time its cylinder moves, so that pass gives only suspects.

use super::of_volume;
use super::reader::Reader;
use crate::address::{Span, SpanSet};
use crate::drive::Costs;
use crate::fs::file::extent::{self, Extent};
use crate::fs::tree::Kind;
use crate::fs::{Filesystem, Ino, Result};
use crate::volume::{self, Supervisor};
use std::ops::ControlFlow;

/// These bound the memory and the time under a lock. What lies beyond them is copied.
const MOST_SUSPECTS: usize = 1 << 17;
const MOST_PARTS: usize = 128;

struct Sparing<'a> {
    filesystem: &'a Filesystem,
    supervisor: &'a dyn Supervisor,
    suspects: Vec<(Ino, Extent)>,
}

impl Supervisor for Sparing<'_> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        let mut blank = SpanSet::default();
        for (ino, suspect) in &self.suspects {
            let Some(part) = suspect.span.overlap(span) else { continue };
            let first = suspect.first + (part.start - suspect.span.start);
            // A write in hand ends first, and one that begins later goes to both places.
            let _no_writer = self.filesystem.content_locks.lock(self.filesystem.volume().context(), *ino);
            let now = self
                .filesystem
                .store
                .query(|tree| extent::within(tree, *ino, &(first..first + part.len), MOST_PARTS));
            now.into_iter()
                .flatten()
                .filter(|it| !it.is_written())
                .for_each(|it| drop(blank.insert(it.span)));
        }
        Ok(self.supervisor.in_use(span)?.into_iter().flat_map(|used| blank.missing(used)).collect())
    }

    fn proceed(&self) -> bool {
        self.supervisor.proceed()
    }
}

fn suspects(reader: &Reader, moving: impl Iterator<Item = Span>) -> Result<Vec<(Ino, Extent)>> {
    let (mut spans, mut found) = (SpanSet::default(), Vec::new());
    moving.for_each(|span| drop(spans.insert(span)));
    reader.scan(Ino::ROOT.key(Kind::Inode, 0), Ino(u64::MAX).key(Kind::Entry, u64::MAX), |key, value| {
        let extent = (key.kind == Kind::Extent as u8).then(|| Extent::decode(key.offset, value)).flatten();
        let is_suspect = |it: &Extent| {
            !it.is_written()
                && reader.filesystem.store.area().encloses(it.span)
                && spans.missing(it.span) != [it.span]
        };
        found.extend(extent.filter(is_suspect).map(|it| (Ino(key.object), it)));
        if found.len() < MOST_SUSPECTS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(found)
}

impl Filesystem {
    /// Carries out the volume's pending exchanges.
    pub fn run_exchanges(&self, costs: &Costs, supervisor: &dyn Supervisor) -> volume::Result<()> {
        let pending = self.volume().progress().pending;
        if pending.is_empty() {
            return Ok(());
        }
        let reader = Reader { filesystem: self, costs, proceed: &|| supervisor.proceed() };
        let placement = self.volume().current_placement();
        let moving =
            pending.into_iter().flat_map(|(first, second)| [first, second]).map(|it| placement.span_of(it));
        let suspects = suspects(&reader, moving).map_err(of_volume)?;
        self.volume().run_exchanges(&Sparing { filesystem: self, supervisor, suspects })
    }
}
