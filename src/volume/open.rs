//! Creating and opening a volume, making it read-only and writable, and the records that the layers
//! above keep in it.

use super::disk::{CopyState, MappedDisk};
use super::log::AccessLog;
use super::mirror::{Disk, Disks, Member, Members, shown};
use super::prefetch::Prefetcher;
use super::superblock::Uuid;
use super::{Context, Health, Parts, Record, Result, Superblock, Volume};
use crate::address::BLOCK_BYTES;
use crate::device::Device;
use crate::drive::{Policy, Profile};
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
    /// Orders the reads that wait together. Without it the kernel and the drive do.
    pub scheduler: Option<Policy>,
    pub clock: Clock,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            writable: true,
            logging: true,
            read_ahead_bytes: 64 << 20,
            profile: Profile::default(),
            scheduler: None,
            clock: Arc::new(SystemTime::now),
        }
    }
}

impl Volume {
    /// Writes an empty volume's records. It can be opened only after [`Superblock::write`], which
    /// the caller leaves until the filesystem in it is whole.
    pub fn create(device: Arc<dyn Device>, superblock: Superblock, options: Options) -> Result<Self> {
        let disk = MappedDisk::create(device, superblock, &options)?;
        AccessLog::new(&disk.superblock(), false).start(&disk.raw)?;
        Self::compose(Members::lone(disk, <_>::default(), &options), None, options)
    }

    /// Reads the superblock, the map and the hot table, and then, if the volume is to be writable,
    /// does what [`Volume::thaw`] does.
    pub fn open(disks: impl Into<Disks>, options: Options) -> Result<Self> {
        Self::open_disks(disks.into(), options, true)
    }

    /// Like [`Volume::open`], but an anchor that is lost in both copies counts as empty.
    pub fn open_for_repair(disks: impl Into<Disks>, options: Options) -> Result<Self> {
        Self::open_disks(disks.into(), options, false)
    }

    fn open_disks(mut disks: Disks, options: Options, needs_anchor: bool) -> Result<Self> {
        let context = Context { disk: disks.focus, ..Context::default() };
        let ssd = disks.ssd.take();
        Ok(Self { context, ..Self::compose(Members::open(disks, &options, needs_anchor)?, ssd, options)? })
    }

    fn compose(members: Members, ssd: Option<Disk>, options: Options) -> Result<Self> {
        let (superblock, members) = (members.leader().disk.superblock(), Arc::new(members));
        let profile = options.profile.scaled_to(superblock.device_blocks.get() * BLOCK_BYTES);
        let parts = Parts {
            prefetcher: Prefetcher::new(members.clone(), &profile, options.read_ahead_bytes / BLOCK_BYTES),
            log: AccessLog::new(&superblock, options.logging),
            health: Health::load(&members.leader().disk, members.leader().id),
            ssd: <_>::default(),
            writers: <_>::default(),
            activity: <_>::default(),
            clock: options.clock,
            flushes: 0.into(),
            members,
        };
        let volume = Self { parts: Arc::new(parts), context: Context::default(), served: <_>::default() };
        volume
            .parts
            .members
            .all()
            .iter()
            .filter(|it| it.seat != volume.leader().seat)
            .for_each(|it| volume.enlist(it));
        volume.open_ssd(ssd);
        if options.writable {
            volume.thaw()?;
        }
        Ok(volume)
    }

    /// Makes all that was written durable, and the volume read-only.
    pub fn freeze(&self) -> Result<()> {
        self.parts.ssd.set_writable(false);
        self.parts.members.freeze()
    }

    /// Makes the volume writable, which its device must be. A copy of a record that is behind or
    /// damaged is written again, and an older format is upgraded. If that fails, it stays read-only.
    pub fn thaw(&self) -> Result<()> {
        self.parts.members.thaw().inspect_err(|_| drop(self.freeze()))?;
        self.parts.ssd.set_writable(true);
        Ok(())
    }

    /// Changes the label durably.
    pub fn relabel(&self, label: &str) -> Result<()> {
        self.parts.members.change_superblock(|superblock| superblock.set_label(label))
    }

    /// Changes the UUID durably. Nothing else on the volume depends on it.
    pub fn change_uuid(&self, uuid: Uuid) -> Result<()> {
        self.parts.members.change_superblock(|superblock| {
            superblock.uuid = uuid;
            Ok(())
        })
    }

    /// The state of a record's two copies.
    pub fn record_state(&self, record: Record) -> [CopyState; 2] {
        self.leader().disk.record_state(record)
    }

    /// Reads the superblocks and the records again. Returns each damaged copy, with whether it was mended.
    pub fn check_records(&self) -> Result<Vec<(String, bool)>> {
        let (members, mut found) = (&self.parts.members, Vec::new());
        for member in members.whole() {
            let checked = member
                .disk
                .check_records()
                .and_then(|own| Ok([own, members.check_roster(&member)?].concat()));
            let of = if members.is_mirror() { format!(" of {}", shown(&member.path)) } else { String::new() };
            let name = |(copy, is_mended): (String, bool)| (copy + &of, is_mended);
            members.bear(&member, checked.map(|own| found.extend(own.into_iter().map(name))))?;
        }
        Ok(found)
    }

    /// The small record from which the filesystem finds everything else.
    pub fn anchor(&self) -> Vec<u8> {
        self.parts.members.leader().disk.records.anchor()
    }

    /// Replaces the anchor durably.
    pub fn store_anchor(&self, anchor: &[u8]) -> Result<()> {
        if self.parts.members.is_mirror() {
            // Its second disk is written by a new thread, which takes after this one.
            self.before_waiting();
        }
        self.parts.ssd.around_anchor(anchor, || self.parts.members.store_anchor(anchor))
    }

    /// What was last given to [`Volume::store_learned`], or nothing if that is lost.
    pub fn learned(&self) -> Vec<u8> {
        let disk = &self.leader().disk;
        disk.records.lock(Record::Learned).read(&disk.raw).unwrap_or_default()
    }

    /// The most bytes that [`Volume::store_learned`] takes.
    pub fn learned_capacity(&self) -> usize {
        self.leader().disk.records.lock(Record::Learned).capacity()
    }

    pub fn store_learned(&self, learned: &[u8]) -> Result<()> {
        self.parts
            .members
            .change(|Member { disk, .. }| disk.records.lock(Record::Learned).write_one(&disk.raw, learned))
    }
}
