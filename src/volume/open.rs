//! Creating and opening a volume, and the records that the layers above keep in it.

use super::disk::Disk;
use super::hot::Reading;
use super::log::Log;
use super::record::{Health, Mirrored};
use super::{Error, FORMAT_VERSION, Progress, Record, Result, Superblock, Volume, stored};
use crate::address::{BLOCK_BYTES, Physical};
use crate::ahead::Policy;
use crate::device::Device;
use crate::drive::Profile;
use crate::layout::{CylinderMap, Placement};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::SystemTime;

/// Tells the time of day.
pub type Clock = Arc<dyn Fn() -> SystemTime + Send + Sync>;

/// How to open a volume.
#[derive(Clone)]
pub struct Options {
    pub writable: bool,
    /// Whether to log accesses.
    pub logging: bool,
    /// The most memory for blocks that were read ahead.
    pub read_ahead_bytes: u64,
    /// The kind of drive, by whose costs it reads ahead.
    pub profile: Profile,
    pub clock: Clock,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            writable: true,
            logging: true,
            read_ahead_bytes: 64 << 20,
            profile: Profile::default(),
            clock: Arc::new(SystemTime::now),
        }
    }
}

impl Volume {
    /// Writes an empty volume's records. It can be opened only after [`Superblock::write`], which
    /// the caller leaves until the filesystem in it is whole.
    pub fn create(device: Arc<dyn Device>, superblock: Superblock, options: Options) -> Result<Self> {
        let disk = Disk::new(device.clone(), true);
        // A format that is cut must not leave the old superblocks over new records.
        for place in superblock.places() {
            disk.write(place, &[0; crate::address::BLOCK_SIZE])?;
        }
        disk.flush()?;
        for record in Record::ALL {
            let map = (record == Record::Map)
                .then(|| stored::encode_map(&CylinderMap::default(), &Progress::default()));
            Mirrored::new(&superblock, record).write(&disk, &map.unwrap_or_default())?;
        }
        Log::new(&superblock).start(&disk)?;
        Self::load(device, superblock, options, true)
    }

    /// Reads the superblock, the map and the hot table. If the volume is writable, a copy of a
    /// record that is behind or damaged is written again, and an older format is upgraded.
    pub fn open(device: Arc<dyn Device>, options: Options) -> Result<Self> {
        let superblock = Superblock::read(&*device)?;
        Self::load(device, superblock, options, true)
    }

    /// Like [`Volume::open`], but an anchor that is lost in both copies counts as empty.
    pub fn open_for_repair(device: Arc<dyn Device>, options: Options) -> Result<Self> {
        let superblock = Superblock::read(&*device)?;
        Self::load(device, superblock, options, false)
    }

    fn load(
        device: Arc<dyn Device>,
        superblock: Superblock,
        options: Options,
        needs_anchor: bool,
    ) -> Result<Self> {
        let disk = Disk::new(device, options.writable);
        let [mut map_record, mut table_record, mut anchor_record, learned_record] =
            Record::ALL.map(|record| Mirrored::new(&superblock, record));
        let map_bytes = map_record.read(&disk)?;
        let anchor = match anchor_record.read(&disk) {
            Err(_) if !needs_anchor => Vec::new(),
            found => found?,
        };
        let table_bytes = table_record.read(&disk);
        let (map, progress) = stored::decode_map(&map_bytes, superblock.cylinders.get())?;
        let placement = Placement {
            origin: Physical(superblock.origin.get()),
            cylinder_blocks: superblock.cylinder_blocks.get().into(),
            cylinders: superblock.cylinders.get(),
            hot_area: superblock.hot_area(),
            map: Arc::new(map),
            hot: Arc::default(),
        };
        let is_present_format = superblock.version.get() == FORMAT_VERSION;
        let (displaced, table) = match table_bytes.and_then(|bytes| stored::decode_table(&bytes, &superblock))
        {
            found if !is_present_format => (found?, <_>::default()),
            Ok(table) => (<_>::default(), table),
            Err(error) => {
                log::warn!("the hot area starts empty, which costs speed only: {error}");
                table_record.health = [Health::Damaged; 2];
                <_>::default()
            }
        };
        let table_bytes = stored::encode_table(&[displaced.runs(), table.runs()].concat());
        let mut mended = Vec::new();
        if options.writable {
            // A killed daemon may have left writes that were read just now and are not yet durable.
            disk.flush()?;
            let records = [
                (&mut map_record, &map_bytes),
                (&mut table_record, &table_bytes),
                (&mut anchor_record, &anchor),
            ];
            for (record, payload) in records {
                mended.extend(record.damaged_copies().into_iter().map(|(_, name)| name));
                if record.health != [Health::Current; 2] {
                    record.write(&disk, payload)?;
                }
            }
        }
        let profile = options.profile.scaled_to(superblock.device_blocks.get() * BLOCK_BYTES);
        let buffer_blocks = options.read_ahead_bytes / BLOCK_BYTES;
        let mut policy = Policy::new(&profile, superblock.usable(), superblock.hot_area(), buffer_blocks);
        policy.set_table(Arc::new(table));
        let mut volume = Self {
            disk,
            displaced,
            mended: Mutex::new(mended),
            follower: <_>::default(),
            log: Log::new(&superblock),
            superblock,
            placement: Mutex::new(Arc::new(placement)),
            transit: <_>::default(),
            moving: Mutex::default(),
            progress: Mutex::new(progress),
            map_record: Mutex::new(map_record),
            table_record: Mutex::new(table_record),
            anchor_record: Mutex::new((anchor_record, anchor)),
            learned_record: Mutex::new(learned_record),
            reading: Mutex::new(Reading { policy, arriving: <_>::default(), is_table_behind: false }),
            fetch_queue: <_>::default(),
            activity: <_>::default(),
            logging: options.logging.into(),
            write_through: false.into(),
            flushes: 0.into(),
            quick_reads: <_>::default(),
            options,
        };
        if volume.options.writable && !is_present_format {
            volume.upgrade()?;
        }
        Ok(volume)
    }

    /// The state of a record's two copies.
    pub fn health(&self, record: Record) -> [Health; 2] {
        match record {
            Record::Map => self.map_record.lock().health,
            Record::HotTable => self.table_record.lock().health,
            Record::Anchor => self.anchor_record.lock().0.health,
            Record::Learned => {
                self.learned();
                self.learned_record.lock().health
            }
        }
    }

    /// The small record from which the filesystem finds everything else.
    pub fn anchor(&self) -> Vec<u8> {
        self.anchor_record.lock().1.clone()
    }

    /// Replaces the anchor durably.
    pub fn store_anchor(&self, anchor: &[u8]) -> Result<()> {
        // The records that it lets go of are what would tell a recovery which copies have ended.
        self.store_table()?;
        let (record, payload) = &mut *self.anchor_record.lock();
        record.write(&self.disk, anchor)?;
        *payload = anchor.to_vec();
        Ok(())
    }

    /// What was last given to [`Volume::store_learned`], or nothing if that is lost.
    pub fn learned(&self) -> Vec<u8> {
        self.learned_record.lock().read(&self.disk).unwrap_or_default()
    }

    /// The most bytes that [`Volume::store_learned`] takes.
    pub fn learned_capacity(&self) -> usize {
        self.learned_record.lock().capacity()
    }

    pub fn store_learned(&self, learned: &[u8]) -> Result<(), Error> {
        self.learned_record.lock().write_one(&self.disk, learned)
    }
}
