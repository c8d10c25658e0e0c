//! What the stages of one scrub share: the filesystem, the pace, and the tally.

use super::findings::{Finding, Outcome};
use crate::address::{BLOCK_BYTES, Block, Physical, Span};
use crate::fs::{self, Filesystem};
use crate::volume::{Error, Result, Supervisor};
use std::cell::Cell;

pub enum Event {
    /// In blocks.
    Progress {
        done: u64,
        total: u64,
    },
    Found(Finding),
}

pub(super) struct Scrub<'a> {
    pub filesystem: &'a Filesystem,
    pub supervisor: &'a dyn Supervisor,
    pub tell: &'a dyn Fn(Event),
    pub outcome: Cell<Outcome>,
}

impl Scrub<'_> {
    /// Gives way to programs. No lock may be held.
    pub fn proceed(&self) -> Result<()> {
        if self.supervisor.proceed() { Ok(()) } else { Err(Error::Stopped) }
    }

    /// Counts blocks as checked. The total moves while programs write.
    pub fn advance(&self, blocks: u64) {
        self.outcome.update(|it| Outcome { checked_bytes: it.checked_bytes + blocks * BLOCK_BYTES, ..it });
        let done = self.outcome.get().checked_bytes / BLOCK_BYTES;
        (self.tell)(Event::Progress {
            done,
            total: self.filesystem.store().totals().used_blocks.get().max(done),
        });
    }

    pub fn report(&self, finding: Option<Finding>) {
        let Some(finding) = finding else { return };
        let (mended, unmended) = (u64::from(finding.is_mended), u64::from(!finding.is_mended));
        self.outcome.update(|it| Outcome {
            mended: it.mended + mended,
            unmended: it.unmended + unmended,
            ..it
        });
        (self.tell)(Event::Found(finding));
    }

    /// Puts `things` in the order in which the head meets their blocks. Those outside the volume come first.
    pub fn sort<T>(&self, things: &mut [T], block: impl Fn(&T) -> Block) {
        let volume = self.filesystem.volume();
        things.sort_by_cached_key(|thing| match block(thing) {
            block if volume.usable().contains(block) => volume.locate(Span::new(block, 1))[0].start,
            _ => Physical(0),
        });
    }
}

/// An error that ends the scrub.
pub(super) fn fatal(error: fs::Error) -> Error {
    match error {
        fs::Error::Volume(error) => error,
        other => Error::Invalid(other.to_string()),
    }
}
