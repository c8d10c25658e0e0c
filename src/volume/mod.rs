//! Logical blocks over a device.
//!
//! A logical block keeps its number and its content wherever the cylinder map puts it.

mod activity;
mod check;
mod checksum;
mod demand;
mod disk;
mod error;
mod exchange;
mod format;
mod grow;
mod hot;
mod log;
mod migrate;
mod moved;
mod open;
mod record;
mod requester;
mod stored;
mod superblock;
mod upgrade;

pub use activity::Activity;
pub use checksum::{Seal, checksum};
pub use demand::{Demand, Held};
pub use error::{Error, Result};
pub use format::Format;
pub use migrate::Supervisor;
pub use open::{Clock, Options};
pub use record::Health;
pub use requester::{Requester, before_waiting, take_cost, unobserved};
pub use stored::Progress;
pub use superblock::{FORMAT_VERSION, Record, Superblock};

use crate::address::{BLOCK_BYTES, Block, Cylinder, Span};
use crate::device::Device;
use crate::layout::{HotTable, Piece, Placement};
use crate::trace::Access;
use parking_lot::{Mutex, RwLock};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{SystemTime, UNIX_EPOCH};

/// The cylinder that holds nothing. Every exchange passes through its place; no plan may move it.
pub const SPARE: Cylinder = Cylinder(0);

pub struct Volume {
    disk: disk::Disk,
    superblock: Superblock,
    options: Options,
    /// A reader keeps its `Arc` until its read has ended; a move waits for that.
    placement: Mutex<Arc<Placement>>,
    /// A writer holds this lock until its write has ended.
    transit: RwLock<Option<Arc<migrate::Transit>>>,
    /// Held by whoever changes the placement or the plan.
    moving: Mutex<()>,
    progress: Mutex<Progress>,
    map_record: Mutex<record::Mirrored>,
    table_record: Mutex<record::Mirrored>,
    anchor_record: Mutex<(record::Mirrored, Vec<u8>)>,
    learned_record: Mutex<record::Mirrored>,
    log: log::Log,
    /// The copies of records that were found damaged on opening, until a check has reported them.
    mended: Mutex<Vec<String>>,
    reading: Mutex<hot::Reading>,
    /// The blocks that format 1 moved to the hot area. Empty once the volume has been opened for writing.
    displaced: HotTable,
    fetch_queue: OnceLock<crossbeam_channel::Sender<demand::Fetch>>,
    follower: OnceLock<demand::Follower>,
    activity: Activity,
    logging: AtomicBool,
    write_through: AtomicBool,
    flushes: AtomicU64,
    quick_reads: requester::QuickReads,
}

impl Volume {
    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    pub fn device(&self) -> &dyn Device {
        &*self.disk.device
    }

    pub fn seal(&self) -> Seal {
        Seal::of(&self.superblock.uuid)
    }

    /// The logical blocks that can be read and written.
    pub fn usable(&self) -> Span {
        self.superblock.usable()
    }

    /// A copy of where every block is now.
    pub fn current_placement(&self) -> Placement {
        let hot = if self.displaced.runs().is_empty() {
            self.hot_table()
        } else {
            Arc::new(self.displaced.clone())
        };
        Placement { hot, ..Placement::clone(&self.placement()) }
    }

    fn placement(&self) -> Arc<Placement> {
        self.placement.lock().clone()
    }

    /// Whether the device has long answered every read sooner than a head could move.
    pub fn shows_no_seeks(&self) -> bool {
        self.quick_reads.is_proven()
    }

    pub fn set_logging(&self, logging: bool) {
        self.logging.store(logging, Relaxed);
    }

    /// Whether each change must be durable before it is answered.
    pub fn is_write_through(&self) -> bool {
        self.write_through.load(SeqCst)
    }

    pub fn set_write_through(&self, write_through: bool) {
        self.write_through.store(write_through, SeqCst);
    }

    /// How many have begun.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(Relaxed)
    }

    pub fn is_logging(&self) -> bool {
        self.logging.load(Relaxed)
    }

    /// Where on the device the current content of `span` is.
    pub fn locate(&self, span: Span) -> Vec<Piece> {
        self.locate_under(&self.placement(), span)
    }

    fn locate_under(&self, placement: &Placement, span: Span) -> Vec<Piece> {
        let mut pieces = Vec::new();
        self.displaced
            .redirect(span, placement.hot_area)
            .into_iter()
            .for_each(|part| placement.locate_into(part, &mut pieces));
        pieces
    }

    /// Tells the access log that what lay in `from` now lies from `to` on.
    pub fn note_moved(&self, from: Span, to: Block) {
        let placement = self.placement();
        // Only the cylinder tier plans from the log.
        if placement.cylinder_of(from.start) != placement.cylinder_of(to) {
            self.log.record_move(from, to);
        }
    }

    pub fn activity(&self) -> &Activity {
        &self.activity
    }

    pub fn now(&self) -> SystemTime {
        (self.options.clock)()
    }

    fn now_us(&self) -> u64 {
        self.now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
    }

    /// Fails if the volume was opened read-only, or if a write or a flush has failed.
    pub fn check_writable(&self) -> Result<()> {
        self.disk.check_writable()
    }

    fn span(&self, start: Block, bytes: usize) -> Result<Span> {
        let span = Span::new(start, bytes as u64 / BLOCK_BYTES);
        if self.usable().encloses(span) {
            return Ok(span);
        }
        Err(Error::Damaged(format!("block {start} lies outside the volume")))
    }

    /// Reads whole blocks from their homes, and nothing ahead. A [`crate::device::Buffer`] saves a copy.
    pub fn read(&self, start: Block, buffer: &mut [u8]) -> Result<()> {
        if buffer.is_empty() {
            return Ok(());
        }
        let span = self.span(start, buffer.len())?;
        self.quick_reads.wait_for(|| self.read_logical(span, buffer))
    }

    /// Also of the hot area's own blocks.
    fn read_logical(&self, span: Span, buffer: &mut [u8]) -> Result<()> {
        let placement = self.placement();
        self.disk.read_pieces(&self.locate_under(&placement, span), buffer)
    }

    /// Writes whole blocks. They are durable after the next [`Volume::flush`].
    pub fn write(&self, start: Block, data: &[u8]) -> Result<()> {
        let span = self.span(start, data.len())?;
        let _in_flight = requester::current().map(|_| self.activity.begin());
        if self.is_logging() {
            self.log.gather_write(span);
        }
        let transit = self.transit.read();
        let here = self.placement().locate(span);
        let moving = transit.as_ref().map(|transit| (transit, transit.next.locate(span)));
        let written = match moving.filter(|(_, there)| *there != here) {
            None => self.disk.write_pieces(&here, data),
            Some((transit, there)) => {
                let _no_copy = transit.copying.read();
                let both =
                    self.disk.write_pieces(&here, data).and_then(|()| self.disk.write_pieces(&there, data));
                transit.doubled_writes.fetch_add(1, SeqCst);
                both
            }
        };
        self.drop_copies(span);
        written
    }

    #[track_caller]
    pub fn flush(&self) -> Result<()> {
        let _in_flight = requester::current().map(|_| self.activity.begin());
        before_waiting();
        self.flushes.fetch_add(1, Relaxed);
        self.log.record_gathered(self.now_us());
        self.disk.flush()
    }

    /// Gives the storage of blocks that hold nothing back to the device.
    pub fn discard(&self, span: Span) -> Result<()> {
        self.check_writable()?;
        let _no_move = self.transit.read();
        let pieces = self.placement().locate(span);
        let discard = |piece: &crate::layout::Piece| {
            self.disk.device.discard(piece.start.offset(), piece.len * BLOCK_BYTES)
        };
        Ok(pieces.iter().try_for_each(discard)?)
    }

    /// Writes the accesses that wait in memory to the log: all, or only if they fill a block.
    pub fn store_log(&self, all: bool) -> Result<()> {
        if all || self.log.is_due() { self.log.store(&self.disk) } else { Ok(()) }
    }

    /// Whether so many accesses wait in memory that some would soon be dropped.
    pub fn is_log_crowded(&self) -> bool {
        self.log.is_crowded()
    }

    /// The logged accesses, oldest first, in logical addresses and seconds since 1970.
    pub fn accesses(&self) -> Result<Vec<Access>> {
        if self.check_writable().is_ok() {
            self.store_log(true)?;
        }
        Ok(self.log.accesses(&self.disk))
    }

    /// How many accesses were left out of the log since the volume was opened.
    pub fn dropped_accesses(&self) -> u64 {
        self.log.dropped.load(Relaxed)
    }
}
