//! An SSD: one more table of copies, on a device of its own.
//!
//! A stale node would pass its seal, so the table holds only for the anchors that it is stamped with. It
//! is stamped before each new anchor is written, and from then on the journal names what has ended. Whoever
//! writes the disk without it leaves another anchor, and then it begins anew. So its log may fall behind,
//! or stop, at any time, and no failure of it is ever the volume's.
//!
//! | File | Keeps |
//! |---|---|
//! | `label`, `log` | What is on the device |
//! | `fill` | Making copies and giving them up, within the budget |
//! | `member` | Its place in a volume: opening, attaching, detaching |
//!
//! Locks are taken in this order: `filling`, the volume's hold on it, `log`, the table's.

mod fill;
mod label;
mod log;
mod member;

pub use fill::Rank;
pub use label::{SMALLEST_SSD_BYTES, SsdLabel, SsdLink};
pub(super) use member::Socket;
pub use member::SsdStatus;

use super::copies::{Shelf, Table};
use super::health::{Fault, Faults};
use super::{Clock, Disk, bytes, shown};
use crate::address::{BLOCK_SIZE, Block, Physical, Span};
use crate::device::Device;
use crate::layout::HotRun;
use log::Log;
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::UNIX_EPOCH;

pub(super) struct Ssd {
    disk: Disk,
    label: SsdLabel,
    pub table: Table,
    pub faults: Arc<Faults>,
    /// With the stamp of the anchor that is on the disk. Held while that changes.
    log: Mutex<(Log, u64)>,
    /// Held by whoever makes copies or gives them up.
    filling: Mutex<()>,
    budget_bytes: AtomicU64,
    clock: Clock,
    is_writable: AtomicBool,
    has_failed: AtomicBool,
    /// Set from its being emptied until it has been filled again.
    is_behind: AtomicBool,
}

fn stamp(anchor: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(anchor)
}

fn write_durably(device: &dyn Device, parts: &[(Physical, &[u8])]) -> io::Result<()> {
    parts.iter().try_for_each(|(place, data)| device.write_at(place.offset(), data))?;
    device.flush()?;
    // That takes them out of the kernel's cache.
    device.write_back(
        &parts.iter().map(|(at, data)| at.offset()..at.offset() + data.len() as u64).collect::<Vec<_>>(),
    );
    Ok(())
}

impl Ssd {
    fn day(&self) -> u64 {
        (self.clock)().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() / 86_400)
    }

    pub fn place(&self, run: &HotRun) -> Physical {
        self.label.half(2) + run.slot.0
    }

    fn give_up(&self, why: &io::Error) {
        if !self.has_failed.swap(true, SeqCst) {
            self.faults.note_failure();
            ::log::error!("the SSD {} has failed ({why}), which costs speed only", shown(&self.disk.path));
        }
    }

    /// Runs `write` if the SSD may be written, and returns whether it succeeded.
    fn write(&self, write: impl FnOnce(&dyn Device) -> io::Result<()>) -> bool {
        self.is_writable.load(SeqCst)
            && !self.has_failed.load(SeqCst)
            && write(&*self.disk.device).inspect_err(|error| self.give_up(error)).is_ok()
    }

    /// Logs the copies that have arrived, and those that have ended.
    fn append(&self, log: &mut Log, stamps: [u64; 2], arrived: &[HotRun]) -> bool {
        self.write(|device| {
            let ended = self.table.take_ended();
            log.append(device, (stamps, self.day()), (arrived, &ended), || self.table.current())
        })
    }

    /// Brings the log up to date, unless it is.
    pub fn store(&self) -> bool {
        let (log, stamp) = &mut *self.log.lock();
        (log.holds_for(*stamp) && !self.table.has_ended()) || self.append(log, [*stamp; 2], &[])
    }

    /// Stamps the table for `anchor`, and has that stored. Past the day's budget the stamp is left to the
    /// unmount, and a crash meanwhile costs the SSD's content.
    fn around_anchor<E>(&self, anchor: &[u8], store: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let (log, present) = &mut *self.log.lock();
        if log.tally.bytes_on(self.day()) < self.budget_bytes.load(SeqCst) {
            self.append(log, [*present, stamp(anchor)], &[]);
        }
        // After a failure nobody knows which anchor the disk has.
        store().map(|()| *present = stamp(anchor)).inspect_err(|_| self.is_writable.store(false, SeqCst))
    }

    /// The copies of all of `spans`, if it has them.
    pub fn copies_of(&self, spans: &[Span]) -> Option<Vec<HotRun>> {
        let served = self.table.served();
        let runs: Vec<HotRun> = spans.iter().flat_map(|&span| served.of(span)).collect();
        let held: u64 = runs.iter().map(|run| run.home.len).sum();
        (held == spans.iter().map(|span| span.len).sum::<u64>()).then_some(runs)
    }

    /// One that answers nothing any more is given up.
    pub fn read(&self, run: &HotRun, into: &mut [u8]) -> io::Result<()> {
        if self.has_failed.load(SeqCst) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        let device = &*self.disk.device;
        device.read_at(self.place(run).offset(), &mut into[..bytes(run.home.len)]).inspect_err(|error| {
            if SsdLabel::read(device).is_err() {
                self.give_up(error);
            }
        })
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }
}

impl Shelf for Ssd {
    fn table(&self) -> &Table {
        &self.table
    }

    fn read_each(&self, run: &HotRun, into: &mut [u8]) -> Vec<Block> {
        if self.read(run, into).is_ok() {
            return Vec::new();
        }
        let blocks = run.home.chunks(1).map(|home| run.narrowed(home)).zip(into.chunks_mut(BLOCK_SIZE));
        let failed = blocks.filter_map(|(block, into)| self.read(&block, into).err().map(|_| block));
        let count = |block: &HotRun| {
            if !self.has_failed() {
                self.faults.note(self.place(block), Fault::Read);
            }
        };
        failed.inspect(count).map(|block| block.home.start).collect()
    }

    fn is_in_bad_sector(&self, run: &HotRun) -> bool {
        let piece = crate::layout::Piece { start: self.place(run), len: run.home.len };
        !self.faults.bad_among(&[piece]).is_empty()
    }
}
