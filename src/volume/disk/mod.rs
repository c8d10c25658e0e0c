//! One device, with its cylinder map and its records.

mod exchange;
mod migrate;
mod raw;
mod record;
mod records;
mod sectors;
pub(super) mod stored;
mod upgrade;

pub use migrate::Supervisor;
pub(super) use raw::RawDisk;
pub use record::CopyState;
pub(super) use record::{Mirrored, PAYLOAD_SIZE};
pub use stored::Progress;

use super::health::Faults;
use super::{Context, Error, FORMAT_VERSION, Options, Record, Result, Superblock, bytes};
use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Physical, Span};
use crate::device::Device;
use crate::drive::Costs;
use crate::layout::{CylinderMap, Piece, Placement};
use parking_lot::{Mutex, RwLock};
use records::Records;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

pub(super) struct MappedDisk {
    pub device: Arc<dyn Device>,
    pub raw: RawDisk,
    pub records: Records,
    pub faults: Arc<Faults>,
    pub usable: Span,
    pub costs: Costs,
    pub read_blocks: AtomicU64,
    superblock: Mutex<Arc<Superblock>>,
    /// A reader keeps its `Arc` until its read has ended; a move waits for that. Its hot table has the
    /// blocks that format 1 moved to the hot area, and is empty once the disk has been writable.
    placement: Mutex<Arc<Placement>>,
    /// A writer holds this lock until its write has ended.
    transit: RwLock<Option<Arc<migrate::Transit>>>,
    /// Held by whoever changes the placement, the plan, the superblock or the hot area.
    pub moving: Mutex<()>,
    progress: Mutex<Progress>,
}

/// Where on the device the current content of `span` is.
fn locate_under(placement: &Placement, span: Span) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for part in placement.hot.redirect(span, placement.hot_area) {
        placement.locate_into(part, &mut pieces);
    }
    pieces
}

/// The anchor on a device that is not open, unless it is lost or empty.
pub(super) fn stored_anchor(device: &Arc<dyn Device>, superblock: &Superblock) -> Option<Vec<u8>> {
    let records = Records::new(superblock);
    records.load_anchor(&RawDisk::new(device.clone(), &Options::default(), false)).ok()?;
    Some(records.anchor()).filter(|anchor| !anchor.is_empty())
}

impl MappedDisk {
    /// Writes empty records, and no superblock.
    pub fn create(device: Arc<dyn Device>, superblock: Superblock, options: &Options) -> Result<Self> {
        let map = stored::encode_map(&CylinderMap::default(), &Progress::default());
        Self::create_with(device, superblock, &map, options)
    }

    /// The same, for a second disk. It starts with the map of the first, so both are copied in order.
    pub fn create_like(device: Arc<dyn Device>, first: &Self, options: &Options) -> Result<Self> {
        let progress = Progress { pending: <_>::default(), step: 0, exchanges: 0, ..first.progress() };
        let map = stored::encode_map(&first.placement().map, &progress);
        Self::create_with(device, Superblock::clone(&first.superblock()), &map, options)
    }

    fn create_with(
        device: Arc<dyn Device>,
        superblock: Superblock,
        map: &[u8],
        options: &Options,
    ) -> Result<Self> {
        let (raw, own) = (RawDisk::new(device.clone(), options, true), Context::default());
        // A format that is cut must not leave the old superblocks over new records.
        for place in superblock.places() {
            raw.write(&own, place, &[0; BLOCK_SIZE])?;
        }
        raw.flush(&own)?;
        let records = Records::new(&superblock);
        for record in Record::ALL {
            records.lock(record).write(&raw, if record == Record::Map { map } else { &[] })?;
        }
        Self::load(device, raw, superblock, options, true)
    }

    /// Opens it read-only. Unless it `needs_anchor`, one that is lost counts as empty.
    pub fn open(device: Arc<dyn Device>, options: &Options, needs_anchor: bool) -> Result<Self> {
        let superblock = Superblock::read(&*device)?;
        Self::open_as(device, superblock, options, needs_anchor)
    }

    /// The same, going by the superblock of its partner.
    pub fn open_as(
        device: Arc<dyn Device>,
        superblock: Superblock,
        options: &Options,
        needs_anchor: bool,
    ) -> Result<Self> {
        let expected = superblock.device_blocks.get() * BLOCK_BYTES;
        if device.size() < expected {
            return Err(Error::CutShort { found: device.size(), expected });
        }
        Self::load(device.clone(), RawDisk::new(device, options, false), superblock, options, needs_anchor)
    }

    fn load(
        device: Arc<dyn Device>,
        raw: RawDisk,
        superblock: Superblock,
        options: &Options,
        needs_anchor: bool,
    ) -> Result<Self> {
        let records = Records::new(&superblock);
        let map = records.lock(Record::Map).read(&raw)?;
        records.load_anchor(&raw).or_else(|error| if needs_anchor { Err(error) } else { Ok(()) })?;
        let (map, progress) = stored::decode_map(&map, superblock.cylinders.get())?;
        let displaced = match superblock.version.get() {
            ..2 => stored::decode_table(&records.lock(Record::HotTable).read(&raw)?, &superblock)?,
            _ => <_>::default(),
        };
        let placement = Placement {
            origin: Physical(superblock.origin.get()),
            cylinder_blocks: superblock.cylinder_blocks.get().into(),
            cylinders: superblock.cylinders.get(),
            hot_area: superblock.hot_area(),
            map: Arc::new(map),
            hot: Arc::new(displaced),
        };
        Ok(Self {
            device,
            raw,
            records,
            faults: Arc::default(),
            usable: superblock.usable(),
            costs: Costs::new(&options.profile.scaled_to(superblock.device_blocks.get() * BLOCK_BYTES)),
            superblock: Mutex::new(Arc::new(superblock)),
            placement: Mutex::new(Arc::new(placement)),
            transit: <_>::default(),
            moving: Mutex::default(),
            read_blocks: 0.into(),
            progress: Mutex::new(progress),
        })
    }

    /// Makes it writable, with sound records and of the present format.
    pub fn thaw(&self) -> Result<()> {
        let _moving = self.moving.lock();
        self.raw.thaw();
        // A killed daemon may have left writes that were read on opening and are not yet durable.
        self.raw.flush(&Context::default())?;
        self.mend_records()?;
        if self.superblock().version.get() < FORMAT_VERSION { self.upgrade() } else { Ok(()) }
    }

    pub fn superblock(&self) -> Arc<Superblock> {
        self.superblock.lock().clone()
    }

    pub fn change_superblock(&self, change: impl FnOnce(&mut Superblock) -> Result<()>) -> Result<()> {
        let _moving = self.moving.lock();
        let mut next = Superblock::clone(&self.superblock());
        change(&mut next)?;
        self.store_superblock(next)
    }

    /// Makes its superblock the same as its partner's.
    pub fn adopt_superblock(&self, partners: &Superblock) -> Result<()> {
        let _moving = self.moving.lock();
        let is_same = *self.superblock() == *partners
            && Superblock::read(&*self.device).is_ok_and(|own| own == *partners);
        if is_same { Ok(()) } else { self.write_superblock(partners.clone()) }
    }

    fn store_superblock(&self, mut next: Superblock) -> Result<()> {
        next.generation = next.generation.get().saturating_add(1).into();
        self.write_superblock(next)
    }

    fn write_superblock(&self, next: Superblock) -> Result<()> {
        self.raw.write_directly(|device| next.write(device))?;
        *self.superblock.lock() = Arc::new(next);
        Ok(())
    }

    pub fn placement(&self) -> Arc<Placement> {
        self.placement.lock().clone()
    }

    pub fn locate(&self, span: Span) -> Vec<Piece> {
        locate_under(&self.placement(), span)
    }

    /// Reads logical blocks, which may be the hot area's own.
    pub fn read(&self, context: &Context, span: Span, buffer: &mut [u8]) -> Result<()> {
        let placement = self.placement();
        let pieces = locate_under(&placement, span);
        self.read_blocks.fetch_add(span.len, Relaxed);
        self.raw.read_pieces(context, &pieces, buffer).inspect_err(|_| self.faults.doubt(&pieces))
    }

    /// Reads ahead, around bad sectors, by `read`, which takes an offset of the device and is not queued.
    pub fn read_by(
        &self,
        span: Span,
        buffer: &mut [u8],
        read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
    ) -> bool {
        self.read_blocks.fetch_add(span.len, Relaxed);
        self.around_bad(span, buffer, |span, mut rest| {
            let placement = self.placement();
            locate_under(&placement, span).into_iter().all(|piece| {
                let part = rest.split_off_mut(..bytes(piece.len));
                part.is_some_and(|part| {
                    read(piece.start.offset(), part).inspect_err(|_| self.faults.doubt(&[piece])).is_ok()
                })
            })
        })
    }

    /// Writes logical blocks, and those of a cylinder that is moving to both of its places.
    pub fn write(&self, context: &Context, span: Span, data: &[u8]) -> Result<()> {
        let transit = self.transit.read();
        let here = self.placement().locate(span);
        let moving = transit.as_ref().map(|transit| (transit, transit.next.locate(span)));
        let Some((transit, there)) = moving.filter(|(_, there)| *there != here) else {
            return self.raw.write_pieces(context, &here, data);
        };
        let _no_copy = transit.copying.read();
        let both = [here, there].iter().try_for_each(|pieces| self.raw.write_pieces(context, pieces, data));
        transit.doubled_writes.fetch_add(1, SeqCst);
        both
    }

    /// Leaves out the blocks of a cylinder that is moving, whose two places must stay the same.
    pub fn discard(&self, span: Span) -> Result<()> {
        self.raw.check_writable()?;
        let (transit, placement) = (self.transit.read(), self.placement());
        let moving = transit.iter().filter_map(|transit| transit.moving.overlap(span));
        let pieces = span.without(moving).into_iter().flat_map(|part| placement.locate(part));
        self.raw.discard(pieces)
    }
}
