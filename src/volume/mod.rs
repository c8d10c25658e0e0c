//! Logical blocks over a device.
//!
//! A logical block keeps its number and its content wherever the cylinder map puts it. A volume only
//! composes its parts, each of which owns one thing and has its own locks:
//!
//! | Part | Owns |
//! |---|---|
//! | `Members` | The disks, each a `MappedDisk` with its `Copies` |
//! | `MappedDisk` | One device, its cylinder map and its records |
//! | `Copies` | The table of copies in a hot area |
//! | `Ssd` | A device of copies, and their table |
//! | `Prefetcher` | What is being read ahead |
//! | `AccessLog` | What programs have asked for |
//! | `Health` | The faults of each device, and what is damaged |
//! | `Activity` | Whether programs are using the volume |

mod activity;
mod checksum;
mod context;
mod copies;
mod demand;
mod disk;
mod error;
mod format;
mod grow;
mod health;
mod log;
mod mirror;
mod moved;
mod open;
mod prefetch;
mod rearrange;
mod ssd;
mod superblock;
mod sweep;
mod verify;

pub use activity::Activity;
pub use checksum::{Seal, checksum};
pub use context::Context;
pub use demand::Demand;
pub use disk::{CopyState, Progress, Supervisor};
pub use error::{Error, Result};
pub use format::Format;
pub use health::{Counts, Damage, DamagedFile, DeviceHealth, DeviceId, DeviceState, Health, Loss, Role};
pub use mirror::{Disk, Disks, Membership, Relation, Seat, Seated, Standing, shown};
pub use open::{Clock, Options};
pub use ssd::{Rank, SMALLEST_SSD_BYTES, SsdLabel, SsdLink, SsdStatus};
pub use superblock::{FORMAT_VERSION, Record, Superblock};
pub use sweep::Swept;
pub use verify::{Mending, Verdict, Verified, Wanted};

use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Block, Cylinder, Span};
use crate::ahead::{Following, HomeCost};
use crate::device::Device;
use crate::layout::{Piece, Placement};
use crate::trace::Access;
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

/// The cylinder that holds nothing. Every exchange passes through its place; no plan may move it.
pub const SPARE: Cylinder = Cylinder(0);

fn bytes(blocks: u64) -> usize {
    blocks as usize * BLOCK_SIZE
}

struct Parts {
    members: Arc<mirror::Members>,
    ssd: ssd::Socket,
    prefetcher: prefetch::Prefetcher,
    log: log::AccessLog,
    activity: Activity,
    health: Health,
    /// Shared by each write until its copies have ended, and exclusive while a block is mended.
    writers: RwLock<()>,
    clock: Clock,
    flushes: AtomicU64,
}

/// An open volume, as one asker uses it.
pub struct Volume {
    parts: Arc<Parts>,
    context: Context,
    served: Mutex<context::Served>,
}

impl Volume {
    /// The same volume, for work in another context.
    pub fn serving(&self, context: Context) -> Self {
        Self { parts: self.parts.clone(), context, served: Mutex::default() }
    }

    pub fn context(&self) -> Context {
        self.context
    }

    /// Announces that this thread is about to wait for the disk, or for a thread that does.
    pub fn before_waiting(&self) {
        (self.context.before_waiting)();
    }

    /// The cost of what has been read in this context since that was last asked.
    pub fn take_cost(&self) -> HomeCost {
        std::mem::take(&mut self.served.lock().cost)
    }

    /// The habit that this context's program was last seen to follow.
    pub fn take_following(&self) -> Option<Following> {
        self.served.lock().following.take()
    }

    /// The same volume, reading and rearranging one disk of a mirror.
    pub fn on(&self, seat: Seat) -> Self {
        self.serving(Context { disk: Some(seat), ..self.context })
    }

    /// The disk that this context is for, while that is whole, or else the one whose records count.
    fn leader(&self) -> Arc<mirror::Member> {
        self.parts.members.chosen(&self.context).unwrap_or_else(|| self.parts.members.leader())
    }

    pub fn superblock(&self) -> Arc<Superblock> {
        self.leader().disk.superblock()
    }

    pub fn device(&self) -> Arc<dyn Device> {
        self.leader().disk.device.clone()
    }

    pub fn seal(&self) -> Seal {
        self.superblock().seal()
    }

    /// The logical blocks that can be read and written.
    pub fn usable(&self) -> Span {
        self.parts.members.usable
    }

    /// A copy of where every block is now.
    pub fn current_placement(&self) -> Placement {
        let leader = self.leader();
        let placement = leader.disk.placement();
        let hot = if placement.hot.runs().is_empty() {
            leader.copies.table.current()
        } else {
            placement.hot.clone()
        };
        Placement { hot, ..Placement::clone(&placement) }
    }

    pub fn set_logging(&self, logging: bool) {
        self.parts.log.set_enabled(logging);
    }

    pub fn is_logging(&self) -> bool {
        self.parts.log.is_enabled()
    }

    /// How many have begun.
    pub fn flushes(&self) -> u64 {
        self.parts.flushes.load(Relaxed)
    }

    /// Where on the device the current content of `span` is.
    pub fn locate(&self, span: Span) -> Vec<Piece> {
        self.leader().disk.locate(span)
    }

    /// Tells the access log that what lay in `from` now lies from `to` on.
    pub fn note_moved(&self, from: Span, to: Block) {
        let placement = self.leader().disk.placement();
        // Only the cylinder tier plans from the log.
        if placement.cylinder_of(from.start) != placement.cylinder_of(to) {
            self.parts.log.record_move(from, to);
        }
    }

    pub fn activity(&self) -> &Activity {
        &self.parts.activity
    }

    pub fn now(&self) -> SystemTime {
        (self.parts.clock)()
    }

    fn now_us(&self) -> u64 {
        self.now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
    }

    /// Fails if the volume is read-only, or if a write or a flush has failed.
    pub fn check_writable(&self) -> Result<()> {
        self.parts.members.leader().disk.raw.check_writable()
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
        self.parts.members.read(&self.context, self.span(start, buffer.len())?, buffer)
    }

    /// Writes whole blocks. They are durable after the next [`Volume::flush`].
    pub fn write(&self, start: Block, data: &[u8]) -> Result<()> {
        let span = self.span(start, data.len())?;
        let _in_flight = self.context.class.is_for_program().then(|| self.activity().begin());
        self.parts.log.gather_write(span);
        let _writing = self.parts.writers.read();
        let written = self.parts.members.write(&self.context, span, data);
        self.drop_copies(span);
        written
    }

    /// Stops serving `span` from anywhere but its home.
    pub fn drop_copies(&self, span: Span) {
        // In this order, so that a read which has just chosen a copy is found in the buffer.
        self.parts.members.outdate(span);
        self.parts.ssd.in_use().inspect(|ssd| ssd.table.outdate(span));
        self.parts.prefetcher.forget(span);
    }

    #[track_caller]
    pub fn flush(&self) -> Result<()> {
        let _in_flight = self.context.class.is_for_program().then(|| self.activity().begin());
        self.before_waiting();
        self.parts.flushes.fetch_add(1, Relaxed);
        self.parts.log.record_gathered(self.now_us());
        self.parts.members.flush(&self.context)
    }

    /// Gives the storage of blocks that hold nothing back to the device.
    pub fn discard(&self, span: Span) -> Result<()> {
        let _writing = self.parts.writers.read();
        self.drop_copies(span);
        self.parts.members.discard(span)
    }

    /// Writes the accesses that wait in memory to the log: all, or only if they fill a block.
    pub fn store_log(&self, all: bool) -> Result<()> {
        let log = &self.parts.log;
        let leader = self.parts.members.leader();
        if all || log.is_due() {
            self.parts.members.bear(&leader, log.store(&leader.disk.raw))
        } else {
            Ok(())
        }
    }

    /// Whether so many accesses wait in memory that some would soon be dropped.
    pub fn is_log_crowded(&self) -> bool {
        self.parts.log.is_crowded()
    }

    /// The logged accesses, oldest first, in logical addresses and seconds since 1970.
    pub fn accesses(&self) -> Result<Vec<Access>> {
        if self.check_writable().is_ok() {
            self.store_log(true)?;
        }
        Ok(self.parts.log.accesses(&self.context, &self.parts.members.leader().disk.raw))
    }

    /// How many accesses were left out of the log since the volume was opened.
    pub fn dropped_accesses(&self) -> u64 {
        self.parts.log.dropped.load(Relaxed)
    }
}
