//! Carrying out what an examination has worked out.

use super::block_set::BlockSet;
use super::examine::{Examination, options};
use super::reader::recover_node;
use super::{Observer, Stage};
use annealfs::address::Span;
use annealfs::fs::store::recover;
use annealfs::fs::{Error, Filesystem, Result};
use annealfs::volume::{self, Disks, Loss, Supervisor, Volume};

pub const CACHE_BYTES: u64 = 32 << 20;

/// Passes on progress and cancellation only.
pub struct Silent<'a>(pub &'a dyn Observer);

impl Observer for Silent<'_> {
    fn progress(&self, stage: Stage, done: u64, total: u64) {
        self.0.progress(stage, done, total);
    }

    fn is_cancelled(&self) -> bool {
        self.0.is_cancelled()
    }
}

/// Has the volume count the bad blocks of files, mend those that it can, and list the others.
fn mend_data(volume: &Volume, examination: &Examination) -> Result<()> {
    for bad in &examination.bad {
        if bad.recover(volume)?.is_none() {
            volume.health().damage().add_file(bad.ino.0, Loss::Data, bad.number..bad.number + 1, "");
        }
    }
    Ok(())
}

/// Writes each damaged copy again from another, and replays the journal if it is whole.
pub fn restore_copies(disks: &Disks, examination: &mut Examination) -> Result<Volume> {
    examination.reader.check_cancelled()?;
    // Opening restores the map, the hot table and the anchor.
    let volume = Volume::open_for_repair(disks.clone(), options(true))?;
    // Only this ends the hot copies of the blocks that the journal names.
    _ = recover(&volume);
    if !examination.stale.superblocks.is_empty() || examination.stale.has_learned {
        volume.check_records()?;
    }
    for place in &examination.stale.superblocks {
        volume.device().write_at(place.offset(), &volume.superblock().encode()).map_err(volume::Error::Io)?;
    }
    for (_, node) in &examination.sound.bad_copies {
        recover_node(&volume, node.pointer(), Some(node))?;
    }
    if !examination.rescued.is_empty() {
        mend_data(&volume, examination)?;
    }
    for (block, data) in &examination.rescued {
        volume.write(*block, data)?;
    }
    volume.flush()?;
    volume.store_health()?;
    if !examination.recovered.is_damaged {
        examination.recovered.apply(&volume)?;
    }
    Ok(volume)
}

/// Makes every repair. With `relocate`, nodes leave the blocks that hold their damaged copies.
pub fn apply(disks: &Disks, mut examination: Examination, relocate: bool) -> Result<()> {
    let volume = restore_copies(disks, &mut examination)?;
    examination.recovered.apply(&volume)?;
    if examination.rescued.is_empty() {
        mend_data(&volume, &examination)?;
    }
    let mut moving = BlockSet::default();
    moving.insert_each(examination.sound.bad_copies.iter().filter(|_| relocate).map(|&(block, _)| block));
    if examination.needs_rebuild || !moving.is_empty() {
        for (ino, path) in &examination.losers {
            volume.health().damage().add_file(ino.0, Loss::Repaired, 0..0, path);
        }
        // Once they read without an error, only this tells that they are not whole.
        volume.store_health()?;
        examination.relink(&volume)?;
        examination.rebuild(&volume, &moving)?;
    }
    volume.health().damage().nodes.clear();
    Ok(volume.store_health()?)
}

struct Mover<'a> {
    filesystem: &'a Filesystem,
    is_whole_plan: bool,
    observer: &'a dyn Observer,
    total: usize,
}

impl Supervisor for Mover<'_> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        self.filesystem.in_use(span)
    }

    fn proceed(&self) -> bool {
        let progress = self.filesystem.volume().progress();
        self.observer.progress(
            Stage::Exchanges,
            (self.total - progress.pending.len()) as u64,
            self.total as u64,
        );
        !self.observer.is_cancelled() && (self.is_whole_plan || progress.step > 0)
    }
}

/// Finishes the exchange in hand and, if `is_whole_plan`, the others. A move copies only what the
/// bitmaps show as used, so the filesystem must be sound.
pub fn finish_exchanges(disks: Disks, is_whole_plan: bool, observer: &dyn Observer) -> Result<()> {
    let total = Volume::open(disks.clone(), options(false))?.progress().pending.len();
    if total == 0 {
        return Ok(());
    }
    let filesystem = Filesystem::open(disks, options(true), CACHE_BYTES)?;
    let moved = filesystem.run_exchanges(&Mover { filesystem: &filesystem, is_whole_plan, observer, total });
    filesystem.close()?;
    match moved {
        Err(volume::Error::Stopped) if !observer.is_cancelled() => {
            observer.note("the remaining exchanges are left to the next mount");
        }
        Err(volume::Error::Io(error)) => observer.note(&format!("the exchanges were given up: {error}")),
        other => other.map_err(Error::from)?,
    }
    Ok(())
}
