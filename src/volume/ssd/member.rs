//! An SSD's place in a volume: opening, attaching and detaching it, and what its owner is told.

use super::log::Log;
use super::{Rank, SMALLEST_SSD_BYTES, Ssd, SsdLabel, SsdLink, stamp};
use crate::address::BLOCK_BYTES;
use crate::volume::copies::Table;
use crate::volume::health::{Fault, Faults};
use crate::volume::{DeviceId, DeviceState, Disk, Error, Result, Role, Supervisor, Volume, shown};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

/// A day's budget is a tenth of the SSD, a third of what the cheapest are rated for, and no less than this,
/// which is as little for any whole drive of which a small SSD is a part.
const LEAST_DEFAULT_BUDGET_BYTES: u64 = 4 << 30;

/// Where a volume has its SSD, if any.
#[derive(Default)]
pub(in crate::volume) struct Socket {
    ssd: RwLock<Option<Arc<Ssd>>>,
    /// A device that was named as the SSD, and is none of this volume's.
    foreign: Mutex<Option<PathBuf>>,
    /// The reads of programs that the SSD has served, and those that it has not.
    reads: [AtomicU64; 2],
}

/// The names of the fields are keys of `annealfs status --json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SsdStatus {
    pub path: String,
    /// Unless it is, the figures are zero.
    pub in_use: bool,
    pub capacity_bytes: u64,
    pub metadata_bytes: u64,
    pub habit_bytes: u64,
    pub file_bytes: u64,
    /// The reads of programs since the volume was opened, and how many of them it has served.
    pub reads: u64,
    pub reads_served: u64,
    /// Over its life.
    pub written_bytes: u64,
    pub written_today_bytes: u64,
    pub budget_bytes: u64,
    /// How often it was found out of date or damaged, and began anew.
    pub times_emptied: u64,
}

impl Socket {
    pub fn in_use(&self) -> Option<Arc<Ssd>> {
        self.ssd.read().clone().filter(|ssd| !ssd.has_failed())
    }

    pub fn count_read(&self, is_served: bool) {
        self.reads[usize::from(!is_served)].fetch_add(1, Relaxed);
    }

    pub fn set_writable(&self, is_writable: bool) {
        self.in_use().inspect(|ssd| ssd.is_writable.store(is_writable, SeqCst));
    }

    /// Has `anchor` stored, with the SSD stamped for it.
    pub fn around_anchor(&self, anchor: &[u8], store: impl FnOnce() -> Result<()>) -> Result<()> {
        match &*self.ssd.read() {
            Some(ssd) => ssd.around_anchor(anchor, store),
            None => store(),
        }
    }
}

/// How an SSD comes into use.
#[derive(PartialEq)]
enum Arrival {
    WithTheVolume,
    /// After the volume was opened, so it has missed writes.
    Late,
    New,
}

impl Volume {
    fn seat_ssd(&self, disk: Disk, label: SsdLabel, link: SsdLink, arrival: Arrival) -> Arc<Ssd> {
        let is_new = arrival == Arrival::New;
        let faults = Arc::new(Faults::of_ssd());
        self.parts.health.enlist(link.id, Role::Ssd, &faults);
        let (mut log, table) =
            if is_new { (Log::new(label), None) } else { Log::load(&*disk.device, label, self.usable()) };
        if table.is_none() && !is_new {
            faults.note(label.half(0), Fault::Checksum);
        }
        let socket = &mut *self.parts.ssd.ssd.write();
        let stamp = stamp(&self.anchor());
        let table = table.filter(|_| arrival == Arrival::WithTheVolume && log.holds_for(stamp));
        let is_behind = table.is_none() && !is_new;
        if is_behind {
            log::warn!("the SSD {} is out of date, and is filled anew", shown(&disk.path));
            log.void();
            log.tally.times_emptied = log.tally.times_emptied.get().saturating_add(1).into();
        }
        let ssd = Ssd {
            label,
            table: Table::new(table.unwrap_or_default()),
            faults,
            log: Mutex::new((log, stamp)),
            filling: Mutex::default(),
            budget_bytes: link.budget_bytes.into(),
            clock: self.parts.clock.clone(),
            is_writable: self.check_writable().is_ok().into(),
            has_failed: false.into(),
            is_behind: is_behind.into(),
            disk,
        };
        *self.parts.health.ssd() = Some(SsdLink { path: ssd.disk.path.clone(), ..link });
        socket.insert(Arc::new(ssd)).clone()
    }

    /// Uses `disk` if it is the volume's SSD. This comes before recovery, which ends copies.
    pub(in crate::volume) fn open_ssd(&self, disk: Option<Disk>) {
        let (link, label) = (self.ssd_link(), disk.as_ref().map(|disk| SsdLabel::read(&*disk.device)));
        match (disk, label, link) {
            (Some(disk), Some(Ok(Some(label))), Some(link)) if label.id() == link.id => {
                self.seat_ssd(disk, label, link, Arrival::WithTheVolume);
            }
            (Some(disk), Some(Ok(_)), _) => *self.parts.ssd.foreign.lock() = Some(disk.path),
            _ => {}
        }
    }

    /// What it records of its SSD, whether or not that is there.
    pub fn ssd_link(&self) -> Option<SsdLink> {
        self.parts.health.ssd().clone()
    }

    /// Whether an SSD is there, and works.
    pub fn has_ssd(&self) -> bool {
        self.parts.ssd.in_use().is_some()
    }

    /// Makes `disk` the SSD, in place of any that is not in use. It is empty until a round fills it.
    pub fn attach_ssd(&self, disk: Disk) -> Result<()> {
        self.check_writable()?;
        if let Some(ssd) = self.parts.ssd.in_use() {
            return Err(Error::Invalid(format!("{} is its SSD; detach that first", shown(&ssd.disk.path))));
        } else if disk.device.size() < SMALLEST_SSD_BYTES {
            return Err(Error::Invalid(format!("{} is too small; an SSD needs 16 MiB", shown(&disk.path))));
        }
        let (old, budget_bytes) = (self.ssd_link(), LEAST_DEFAULT_BUDGET_BYTES.max(disk.device.size() / 10));
        let own =
            SsdLabel::read(&*disk.device)?.filter(|it| old.as_ref().is_some_and(|old| old.id == it.id()));
        let label = own.unwrap_or_else(|| SsdLabel::new(DeviceId(rand::random()), &*disk.device));
        if own.is_none() {
            label.write(&*disk.device)?;
            old.iter().for_each(|old| self.parts.health.forget(old.id));
        }
        let budget_bytes = old.filter(|_| own.is_some()).map_or(budget_bytes, |old| old.budget_bytes);
        let link = SsdLink { id: label.id(), budget_bytes, path: PathBuf::new() };
        let ssd = self.seat_ssd(disk, label, link, own.map_or(Arrival::New, |_| Arrival::Late));
        *self.parts.ssd.foreign.lock() = None;
        let is_written = ssd.store();
        self.store_health()?;
        let refused = || Error::Invalid(format!("{} cannot be written", shown(&ssd.disk.path)));
        is_written.then_some(()).ok_or_else(refused)
    }

    /// Sets durably how much may be written to the SSD in a day.
    pub fn set_ssd_budget(&self, budget_bytes: u64) -> Result<()> {
        self.parts.health.ssd().iter_mut().for_each(|link| link.budget_bytes = budget_bytes);
        self.parts.ssd.in_use().inspect(|ssd| ssd.budget_bytes.store(budget_bytes, SeqCst));
        self.store_health()
    }

    /// Lets go of the SSD, or forgets one that is gone, unless it has the only good copy of anything.
    pub fn detach_ssd(&self, supervisor: &dyn Supervisor) -> Result<()> {
        self.check_writable()?;
        let needed = self.keep_ssd(supervisor, |ssd, keeper| {
            Ok(keeper.release(ssd.table.current().runs())?.runs().map(|span| span.len).sum::<u64>())
        })?;
        if needed > 0 {
            return Err(Error::Invalid(format!(
                "the SSD may have the only good copy of {needed} blocks; see `annealfs health`, and copy those files first"
            )));
        }
        let (link, ssd) = (self.parts.health.ssd().take(), self.parts.ssd.ssd.write().take());
        link.inspect(|link| self.parts.health.forget(link.id));
        *self.parts.ssd.foreign.lock() = None;
        self.store_health()?;
        ssd.inspect(|ssd| _ = ssd.write(SsdLabel::erase));
        Ok(())
    }

    /// Brings the SSD's log up to date, whatever the budget says.
    pub fn store_ssd(&self) {
        self.parts.ssd.in_use().inspect(|ssd| _ = ssd.store());
    }

    /// Takes note that the SSD has what it should, or that a person knows why not.
    pub fn note_ssd_filled(&self) {
        self.parts.ssd.in_use().inspect(|ssd| ssd.is_behind.store(false, SeqCst));
    }

    /// Its number and place, and its state where that does not follow from its faults.
    pub(in crate::volume) fn ssd_state(&self) -> Option<(DeviceId, PathBuf, Option<DeviceState>)> {
        let link = self.ssd_link();
        if let Some(path) = self.parts.ssd.foreign.lock().clone() {
            return Some((link.map_or(DeviceId(u64::MAX), |link| link.id), path, Some(DeviceState::Foreign)));
        }
        let is_behind = self.parts.ssd.in_use().is_some_and(|ssd| ssd.is_behind.load(SeqCst));
        link.map(|link| (link.id, link.path, is_behind.then_some(DeviceState::Behind)))
    }

    pub fn ssd_status(&self) -> Option<SsdStatus> {
        let path = self.ssd_link()?.path.to_string_lossy().into_owned();
        let Some(ssd) = self.parts.ssd.in_use() else { return Some(SsdStatus { path, ..<_>::default() }) };
        let (table, tally) = (ssd.table.current(), ssd.log.lock().0.tally);
        let held = |rank| {
            let runs = table.runs().iter().filter(|run| Rank::of(run) == rank);
            runs.map(|run| run.home.len * BLOCK_BYTES).sum()
        };
        let [served, others] = self.parts.ssd.reads.each_ref().map(|reads| reads.load(Relaxed));
        Some(SsdStatus {
            path,
            in_use: true,
            capacity_bytes: ssd.label.slots() * BLOCK_BYTES,
            metadata_bytes: held(Rank::Metadata),
            habit_bytes: held(Rank::Habit),
            file_bytes: held(Rank::File),
            reads: served + others,
            reads_served: served,
            written_bytes: tally.written_bytes.get(),
            written_today_bytes: tally.bytes_on(ssd.day()),
            budget_bytes: ssd.budget_bytes.load(SeqCst),
            times_emptied: tally.times_emptied.get(),
        })
    }
}
