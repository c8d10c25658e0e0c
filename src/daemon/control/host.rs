//! The command's side of attaching and detaching.

use super::Target;
use super::messages::{Command, HUNG_UP, LONGEST_BYTES, connect, receive, send};
use crate::adapt::{Adapter, Settings, Stage};
use crate::console::drives::{Drive, Drives};
use crate::console::interruption::Interruption;
use crate::console::{partner, progress};
use crate::daemon::drives::{Change, News, OpenDrives};
use crate::fs::Filesystem;
use crate::fuse::mounts::Listed;
use crate::volume::shown;
use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use std::io::BufReader;
use std::path::Path;
use std::sync::Arc;

/// A volume whose disks are to change.
pub(crate) enum Host {
    Mounted(Listed),
    Image(Box<Adapter>, OpenDrives, Interruption),
}

impl Host {
    /// An image is opened with `likely` if that is its partner, else with any that is found, else alone.
    pub fn find(target: &Path, likely: Option<&Path>) -> Result<Self> {
        if let Some(mount) = Target::mount_of(target)? {
            return Ok(Self::Mounted(mount));
        }
        let named = Drive::open(target, true)?;
        let found = named.membership().and_then(|own| {
            let fitting = |path: Option<std::path::PathBuf>| path.filter(|path| partner::fits(&own, path));
            fitting(likely.map(Into::into)).or_else(|| fitting(named.find_partner().ok().flatten()))
        });
        let drives = Drives::with(named, found.as_deref(), true)?;
        let filesystem = Filesystem::open_unmounted(drives.disks(), true).with_context(|| shown(target))?;
        let adapter =
            Adapter::new(Arc::new(filesystem), Settings { profile: <_>::default(), interval: None });
        Ok(Self::Image(Box::new(adapter), OpenDrives::new(&drives, None), Interruption::watch()?))
    }

    /// Returns the last news of `change`, with a progress bar until then. An image is left clean.
    pub fn change(&self, change: Change) -> Result<News> {
        let (bar, last) = (progress::bar("checking", 1), Mutex::new(None));
        let take = |news| {
            let (what, done, total) = match news {
                News::Working(Stage::Copying { done, total }) => ("copying", done, total),
                News::Working(Stage::Scrubbing { done, total }) => {
                    ("checking the disk that stays", done, total)
                }
                News::Working(Stage::FillingSsd) => ("filling the SSD", 0, 1),
                News::Working(_) => return true,
                news => return last.lock().replace(news).is_some(),
            };
            bar.set_message(what);
            bar.set_length(total.max(1));
            bar.set_position(done);
            true
        };
        let closed = match self {
            Self::Mounted(mount) => {
                let stream = &connect(mount)?.stream;
                let (asked, mut news) =
                    (send(stream, &Command::Disks(change)).is_ok(), BufReader::new(stream));
                while asked && receive::<_, LONGEST_BYTES>(&mut news).is_some_and(take) {}
                Ok(())
            }
            Self::Image(adapter, held, interruption) => {
                held.change(adapter, &change, &|news| take(news) && interruption.check().is_ok());
                adapter.filesystem().close()
            }
        };
        match last.lock().take().context(HUNG_UP)? {
            News::Failed(why) => bail!(why),
            news => Ok(closed.map(|()| news)?),
        }
    }
}
