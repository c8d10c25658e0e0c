//! What a volume knows of its own state: each device's faults, and what is damaged.
//!
//! It is kept in a record, which is written some time after it changes. Losing it loses no data.

mod damage;
mod faults;
mod stored;

pub use damage::{Damage, DamagedFile, Loss};
pub use faults::Counts;
pub(super) use faults::{Fault, Faults};

use super::disk::{MappedDisk, Mirrored, RawDisk};
use super::{Disk, Error, Record, Result, Seated, SsdLink, Standing, Superblock, Volume};
use crate::address::{BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use stored::Stored;

/// Tells a volume's devices apart over its life. The disk that mkfs formatted has 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Disk,
    Ssd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeviceState {
    Ok,
    /// It has errors that nobody has acknowledged.
    Failing,
    /// It has refused a write, and gets no more.
    Failed,
    Missing,
    /// A disk of a mirror that lacks some of what the other has, or an SSD that was out of date.
    Behind,
    /// It was taken for the SSD, and has another label or none. It is left alone.
    Foreign,
}

/// How one device is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeviceHealth {
    pub id: DeviceId,
    /// Unless it is the image that was named.
    pub path: Option<String>,
    pub role: Role,
    pub state: DeviceState,
    pub counts: Counts,
    /// The errors that nobody has acknowledged.
    pub new_errors: u64,
    pub bad_sectors: u64,
}

struct Listed {
    id: DeviceId,
    role: Role,
    faults: Arc<Faults>,
    is_present: bool,
}

pub struct Health {
    devices: Mutex<Vec<Listed>>,
    ssd: Mutex<Option<SsdLink>>,
    damage: Mutex<Damage>,
    scrub_mark: Mutex<Vec<u8>>,
    /// What need not be stored again. Held while the record is written.
    written: Mutex<Vec<u8>>,
    capacity: usize,
}

impl Health {
    /// Reads the record of `disk`, which is the device `id`. One that is lost counts as empty.
    pub(super) fn load(disk: &MappedDisk, id: DeviceId) -> Self {
        let mut record = disk.records.lock(Record::Health);
        // Earlier formats have anything in its place.
        let bytes = (disk.superblock().version.get() >= 3).then(|| record.read(&disk.raw).ok()).flatten();
        let Stored { devices, ssd, scrub_mark, damage } = Stored::decode(&bytes.unwrap_or_default());
        let list = |(id, role, history)| {
            let faults = Arc::<Faults>::default();
            faults.edit(|blank| *blank = history);
            Listed { id, role, faults, is_present: false }
        };
        let health = Self {
            devices: Mutex::new(devices.into_iter().map(list).collect()),
            ssd: Mutex::new(ssd),
            damage: Mutex::new(damage),
            scrub_mark: Mutex::new(scrub_mark),
            written: Mutex::default(),
            capacity: record.capacity(),
        };
        health.enlist(id, Role::Disk, &disk.faults);
        *health.written.lock() = health.encode();
        health
    }

    /// From now on `faults`, which are still blank, go on from what is known of the device `id`.
    pub(super) fn enlist(&self, id: DeviceId, role: Role, faults: &Arc<Faults>) {
        let (mut devices, new) =
            (self.devices.lock(), Listed { id, role, faults: faults.clone(), is_present: true });
        match devices.iter_mut().find(|device| device.id == id) {
            Some(known) => {
                let history = std::mem::replace(known, new).faults.history();
                faults.edit(|blank| *blank = history);
            }
            None => devices.push(new),
        }
    }

    /// Drops what is known of a device that has left for good.
    pub(super) fn forget(&self, id: DeviceId) {
        self.devices.lock().retain(|device| device.id != id);
    }

    fn encode(&self) -> Vec<u8> {
        let devices = self.devices.lock().iter().map(|it| (it.id, it.role, it.faults.history())).collect();
        let (scrub_mark, damage) = (self.scrub_mark().clone(), self.damage().clone());
        let ssd = self.ssd().clone();
        Stored { devices, ssd, scrub_mark, damage }.encode(self.capacity)
    }

    pub fn devices(&self) -> Vec<DeviceHealth> {
        let describe = |&Listed { id, role, ref faults, is_present }: &Listed| {
            let history = faults.history();
            let new_errors = history.counts.errors().saturating_sub(history.acknowledged);
            let state = match new_errors {
                _ if !is_present => DeviceState::Missing,
                _ if faults.has_failed() => DeviceState::Failed,
                0 => DeviceState::Ok,
                _ => DeviceState::Failing,
            };
            let bad_sectors = history.bad_sectors.len() as u64;
            DeviceHealth { id, path: None, role, state, counts: history.counts, new_errors, bad_sectors }
        };
        self.devices.lock().iter().map(describe).collect()
    }

    /// Takes the errors so far as seen. Their counts stay.
    pub fn acknowledge(&self) {
        for device in self.devices.lock().iter() {
            device.faults.edit(|history| history.acknowledged = history.counts.errors());
        }
    }

    pub(super) fn ssd(&self) -> MutexGuard<'_, Option<SsdLink>> {
        self.ssd.lock()
    }

    /// No other lock may be taken while this is held.
    pub fn damage(&self) -> MutexGuard<'_, Damage> {
        self.damage.lock()
    }

    /// Where a scrub that was stopped goes on, in at most a few dozen bytes of its own.
    pub fn scrub_mark(&self) -> MutexGuard<'_, Vec<u8>> {
        self.scrub_mark.lock()
    }
}

impl SsdLink {
    /// What the volume on `disk` records of its SSD, without opening it.
    pub fn read(disk: &Disk) -> Option<Self> {
        let superblock = Superblock::read(&*disk.device).ok().filter(|it| it.version.get() >= 3)?;
        let raw = RawDisk::new(disk.device.clone(), &<_>::default(), false);
        Stored::decode(&Mirrored::new(&superblock, Record::Health).read(&raw).ok()?).ssd
    }
}

impl Volume {
    pub fn health(&self) -> &Health {
        for member in self.parts.members.whole() {
            if let Err(Error::Failed) = member.disk.raw.check_writable() {
                member.disk.faults.note_failure();
            }
        }
        &self.parts.health
    }

    /// How each device is, with what a mirror knows of its disks.
    pub fn device_health(&self) -> Vec<DeviceHealth> {
        let mut devices = self.health().devices();
        let disks = self.disks().into_iter().map(|Seated { id, path, standing, .. }| {
            let state = match standing {
                Standing::Whole => None,
                Standing::CatchingUp | Standing::Stale => Some(DeviceState::Behind),
                Standing::Failed => Some(DeviceState::Failed),
                Standing::Missing => Some(DeviceState::Missing),
            };
            (Role::Disk, (id, path, state))
        });
        for (role, (id, path, state)) in disks.chain(self.ssd_state().map(|ssd| (Role::Ssd, ssd))) {
            let at = devices.iter().position(|device| device.id == id).unwrap_or_else(|| {
                let (state, counts) = (DeviceState::Ok, Counts::default());
                devices.push(DeviceHealth {
                    id,
                    path: None,
                    role,
                    state,
                    counts,
                    new_errors: 0,
                    bad_sectors: 0,
                });
                devices.len() - 1
            });
            let device = &mut devices[at];
            device.path = Some(path.to_string_lossy().into_owned()).filter(|path| !path.is_empty());
            device.state = state.unwrap_or(device.state);
        }
        devices
    }

    /// Finds the bad sectors behind the reads that have failed.
    pub fn look_into_failures(&self) {
        self.parts.members.whole().iter().for_each(|member| member.disk.look_into_failures());
    }

    /// Writes what has changed of its health durably, if the volume can be written.
    pub fn store_health(&self) -> Result<()> {
        let health = self.health();
        let (mut written, bytes) = (health.written.lock(), health.encode());
        if *written != bytes && self.check_writable().is_ok() {
            self.parts
                .members
                .change(|it| it.disk.records.lock(Record::Health).write(&it.disk.raw, &bytes))?;
            *written = bytes;
        }
        Ok(())
    }

    /// The blocks of `span` that lie in a bad sector of any disk, or are on their way to one, in order.
    pub fn bad_blocks(&self, span: Span) -> Vec<Block> {
        let mut bad: Vec<Block> =
            self.parts.members.whole().iter().flat_map(|it| it.disk.bad_blocks(span)).collect();
        bad.sort_unstable();
        bad.dedup();
        bad
    }

    /// Whether `block`, which nobody else writes, reads back as `written` from every disk. A sector that
    /// does not is bad from then on.
    pub fn has_kept(&self, block: Block, written: &[u8]) -> bool {
        let (span, mut found, mut is_kept) = (Span::new(block, 1), Buffer::zeroed(BLOCK_SIZE), true);
        for disk in self.parts.members.whole().iter().map(|member| &member.disk) {
            if disk.read(&self.context, span, &mut found).is_err() || found[..] != *written {
                disk.faults.note(disk.locate(span)[0].start, Fault::Write);
                is_kept = false;
            }
        }
        is_kept
    }

    /// Counts `block` as mended on each disk that has it in a bad sector, since its content has moved.
    pub fn note_rescued(&self, block: Block) {
        for member in self.parts.members.whole() {
            let pieces = member.disk.locate(Span::new(block, 1));
            if !member.disk.faults.bad_among(&pieces).is_empty() {
                member.disk.faults.note_mended(pieces[0].start);
            }
        }
    }
}
