//! Checking the copies in the hot area against their homes. A bad one costs speed only.

use super::examine::{Examination, options};
use annealfs::address::Span;
use annealfs::fs::Result;
use annealfs::volume::{self, Disks, Supervisor, Volume};

impl Supervisor for Examination<'_> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        Ok(span.chunks(1).filter(|block| self.taken.contains(block.start)).collect())
    }

    fn proceed(&self) -> bool {
        !self.reader.observer.is_cancelled()
    }
}

/// For a filesystem whose homes are all sound. If `disks` are given, the bad copies are given up.
pub fn check(examination: &Examination, disks: Option<&Disks>) -> Result<()> {
    let bad = examination.reader.volume.check_copies(examination)?;
    if bad > 0 {
        let note = format!("{bad} blocks have a bad copy in the hot area, which can cost only speed");
        examination.reader.observer.note(&note);
        if let Some(disks) = disks {
            Volume::open(disks.clone(), options(true))?.check_copies(examination)?;
        }
    }
    Ok(())
}
