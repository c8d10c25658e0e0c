//! What the stages of one scrub share: the filesystem, the pace, and the tally.

use super::findings::{Finding, Outcome};
use crate::address::BLOCK_BYTES;
use crate::fs::Filesystem;
use crate::fs::store::{Keys, Met};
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
        log::log!(if finding.is_mended { log::Level::Warn } else { log::Level::Error }, "scrub: {finding}");
        (self.tell)(Event::Found(finding));
    }

    pub fn traverse(&self, keys: Keys, mut meet: impl FnMut(&Met) -> Result<()>) -> Result<()> {
        self.filesystem.store().traverse(keys, &|| Ok(self.proceed()?)).try_for_each(|met| meet(&met?))
    }

    /// After an unmount that is left to the closing. If it fails the scrub goes on, to name what is damaged.
    pub fn store_health(&self) {
        if self.filesystem.is_attached() {
            _ = self.filesystem.volume().store_health();
        }
    }
}
