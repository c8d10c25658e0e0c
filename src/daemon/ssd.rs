//! The SSD that a volume has open, and attaching and detaching it.

use super::drives::News;
use crate::adapt::{Adapter, Stage};
use crate::console::drives::Drive;
use crate::console::ssd;
use crate::volume::{SMALLEST_SSD_BYTES, Volume, shown};
use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;
use std::path::Path;

#[derive(Default)]
pub(super) struct OpenSsd(pub Mutex<Option<Drive>>);

impl OpenSsd {
    fn release(&self) {
        self.0.lock().take().inspect(|drive| drop(drive.file.release()));
    }

    /// Whether `path` names the SSD of `volume`, which may be gone.
    pub fn is_named(volume: &Volume, path: &Path) -> bool {
        volume.ssd_link().is_some_and(|link| link.path == path || ssd::is_linked(path, &link))
    }

    /// Unless it `may_overwrite`, it writes only to a device that is the volume's SSD already.
    pub fn attach(
        &self,
        adapter: &Adapter,
        (path, may_overwrite): (&Path, bool),
        budget_bytes: Option<u64>,
        watch: &(dyn Fn(Stage) -> bool + Sync),
    ) -> Result<News> {
        let volume = adapter.filesystem().volume();
        let is_disk = volume.disks().iter().any(|disk| disk.path == path);
        ensure!(!is_disk, "{} is the volume's own disk; name another device", shown(path));
        match volume.ssd_link() {
            Some(link) if volume.has_ssd() && link.path == path => {}
            Some(link) if volume.has_ssd() => bail!("{} is its SSD; detach that first", shown(&link.path)),
            link if may_overwrite || link.as_ref().is_some_and(|link| ssd::is_linked(path, link)) => {
                self.release();
                let drive = Drive::open(path, true)?;
                *self.0.lock() = Some(drive.clone());
                let attached = adapter.between_rounds(|| volume.attach_ssd(drive.disk()));
                attached.inspect_err(|_| _ = (!volume.has_ssd()).then(|| self.release()))?;
            }
            _ => return Ok(News::Stranger { bytes: SMALLEST_SSD_BYTES, seal: volume.seal().0 }),
        }
        budget_bytes.map_or(Ok(()), |bytes| volume.set_ssd_budget(bytes))?;
        adapter.fill_ssd_now(watch)?;
        ensure!(volume.has_ssd(), "{} has failed; see `annealfs health`", shown(path));
        Ok(News::Done)
    }

    pub fn detach(&self, adapter: &Adapter, watch: &(dyn Fn(Stage) -> bool + Sync)) -> Result<News> {
        adapter.detach_ssd(watch)?;
        self.release();
        Ok(News::SsdDetached)
    }
}
