//! The comma-separated options of a mount.

use crate::console::units::{parse_duration, parse_size};
use crate::drive::{Policy, Profile};
use crate::fs::DEFAULT_CACHE_BYTES;
use crate::fuse::Flags;
use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use rustix::process::geteuid;
use std::path::PathBuf;
use std::time::Duration;

/// The text of `--help`.
pub const HELP: &str = "\
Comma-separated options:
  interval=DURATION  time between rounds of rearranging [default: 10m]
  adapt=on|off       log accesses and rearrange [default: on, unless the device does not rotate]
  walk=on|off        open a program's files ahead of it, which inotify reports [default: on for root]
  cache=SIZE         memory for metadata and read-ahead [default: 256M]
  scheduler=NAME     order waiting requests by this policy [default: none, the drive orders them]
  drive=NAME|FILE    the drive profile to plan for [default: a 7200 rpm disk]
  emulate=NAME|FILE  add this drive's delays
  mirror=IMAGE       the other disk of a mirror [default: found among the block devices]
  ssd=IMAGE          the SSD [default: where it was last, or found among the block devices]
  degraded           mount one disk of a mirror if the other is missing
  log=FILE           where the daemon logs
  discard, nodiscard give freed space back to the device at once [default: nodiscard]
  remount            change a live mount: the options below, interval, adapt, walk and discard
  ro, rw, noatime (the default), relatime, strictatime, nodiratime, allow_other, dev, nodev, suid,
  nosuid, exec, noexec, nosymfollow, sync, async, dirsync, and those of fstab, such as defaults,
  nofail, _netdev and x-…";

const SMALLEST_CACHE_BYTES: u64 = 1 << 20;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// A change is durable within this many seconds.
const COMMIT_SECONDS: u64 = 5;
/// The daemon's own options that a remount can change, and those that it cannot.
const CHANGEABLE: [&str; 5] = ["interval", "adapt", "walk", "discard", "nodiscard"];
const FIXED: [&str; 5] = ["cache", "scheduler", "drive", "emulate", "log"];
/// These are for mount(8), systemd and udisks, ask for what is so anyway, or only allow something.
#[rustfmt::skip]
const IGNORED: [&str; 30] = [
    "defaults", "nofail", "_netdev", "auto", "noauto", "user", "nouser", "users", "owner", "noowner", "group",
    "nogroup", "comment", "default_permissions", "lazytime", "nolazytime", "silent", "loud", "iversion",
    "noiversion", "mand", "nomand", "acl", "user_xattr", "barrier", "nobarrier", "seclabel", "nobootwait",
    "uhelper", "helper",
];
/// The kernel lists these, and mount(8) hands them back in a remount.
const LISTED: [&str; 3] = ["user_id", "group_id", "blksize"];

#[derive(Clone, Debug)]
pub struct MountOptions {
    pub flags: Flags,
    pub interval: Duration,
    /// `None` leaves it to the kind of device.
    pub adapt: Option<bool>,
    pub walk: bool,
    pub cache_bytes: u64,
    pub scheduler: Option<Policy>,
    pub drive: Option<Profile>,
    pub emulate: Option<Profile>,
    pub log: Option<PathBuf>,
    pub discard: bool,
    pub mirror: Option<PathBuf>,
    pub ssd: Option<PathBuf>,
    pub degraded: bool,
    /// Whether an image that is not there is passed over.
    pub nofail: bool,
    /// A file that stands for the mount namespace to mount in.
    pub namespace: Option<PathBuf>,
    /// Whether a device that is mounted already may get another mount point, and no daemon.
    pub may_share: bool,
    pub is_remount: bool,
    /// The daemon's own options as they were written.
    pub written: Vec<String>,
}

/// Splits lists at the commas that are not within quotes.
fn split(lists: &[String]) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let ends_option = move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    };
    lists.iter().flat_map(move |list| list.split(ends_option)).filter(|option| !option.is_empty())
}

fn name_and_value(option: &str) -> (&str, Option<&str>) {
    option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)))
}

impl MountOptions {
    /// Later options override earlier ones. If `sloppy`, unknown ones are passed over.
    pub fn parse(lists: &[String], sloppy: bool) -> Result<Self> {
        Self::parse_over(Flags::default(), lists, sloppy)
    }

    /// Like [`MountOptions::parse`], with the flags that hold unless an option says otherwise.
    pub fn parse_over(flags: Flags, lists: &[String], sloppy: bool) -> Result<Self> {
        let mut options = Self {
            flags,
            interval: Duration::from_secs(600),
            adapt: None,
            walk: geteuid().is_root(),
            cache_bytes: DEFAULT_CACHE_BYTES,
            scheduler: None,
            drive: None,
            emulate: None,
            log: None,
            discard: false,
            mirror: None,
            ssd: None,
            degraded: false,
            nofail: split(lists).any(|option| option == "nofail"),
            namespace: None,
            may_share: false,
            is_remount: split(lists).any(|option| option == "remount"),
            written: Vec::new(),
        };
        for option in split(lists) {
            let (name, value) = name_and_value(option);
            let is_known = options.set(name, value).with_context(|| format!("mount option `{option}`"))?;
            ensure!(is_known || sloppy, "unknown mount option `{name}`; did you mean `{}`?", nearest(name));
            options
                .written
                .extend((CHANGEABLE.contains(&name) || FIXED.contains(&name)).then(|| option.into()));
        }
        Ok(options)
    }

    /// These options after a remount with `written`, and those of the latter that it cannot bring about.
    pub fn changed_by(&self, written: &[String]) -> Result<(Self, Vec<String>)> {
        let (mut changed, mut refused) = (self.clone(), Vec::new());
        for option in written {
            match name_and_value(option) {
                (name, value) if CHANGEABLE.contains(&name) => drop(changed.set(name, value)?),
                _ => refused.extend((!self.written.contains(option)).then(|| option.clone())),
            }
        }
        Ok((changed, refused))
    }

    /// Returns whether the option is known.
    fn set(&mut self, name: &str, value: Option<&str>) -> Result<bool> {
        if self.flags.switch(name) {
            ensure!(value.is_none(), "it takes no value");
            return Ok(true);
        }
        let value = || value.ok_or_else(|| anyhow!("it needs a value, as in `{name}=…`"));
        match name {
            "interval" => {
                self.interval = parse_duration(value()?).map_err(Error::msg)?;
                ensure!(
                    self.interval >= SHORTEST_INTERVAL,
                    "the shortest is 0.1s; `adapt=off` stops rearranging"
                );
            }
            "adapt" => match value()? {
                state @ ("on" | "off") => self.adapt = Some(state == "on"),
                _ => bail!("write `adapt=on` or `adapt=off`"),
            },
            "walk" => match value()? {
                state @ ("on" | "off") => self.walk = state == "on" && geteuid().is_root(),
                _ => bail!("write `walk=on` or `walk=off`"),
            },
            "cache" => {
                self.cache_bytes = parse_size(value()?).map_err(Error::msg)?;
                ensure!(self.cache_bytes >= SMALLEST_CACHE_BYTES, "the smallest is 1M");
            }
            "scheduler" if value()? == "none" => self.scheduler = None,
            "scheduler" => self.scheduler = Some(value()?.parse().map_err(Error::msg)?),
            "drive" => self.drive = Some(crate::console::drive::load(value()?)?),
            "emulate" => self.emulate = Some(crate::console::drive::load(value()?)?),
            "discard" | "nodiscard" => self.discard = name == "discard",
            // Both say to go on after damage and to stop writing after a failed write, as ext4's journal does.
            "errors" => ensure!(
                matches!(value()?, "remount-ro" | "continue"),
                "a failed write always makes the mount read-only"
            ),
            "commit" => ensure!(
                value()?.parse().is_ok_and(|seconds: u64| seconds == 0 || seconds >= COMMIT_SECONDS),
                "changes are durable within {COMMIT_SECONDS} seconds; `sync` makes them so at once"
            ),
            "data" => {
                ensure!(matches!(value()?, "ordered" | "writeback" | "journal"), "write `data=ordered`")
            }
            "context" | "fscontext" | "defcontext" | "rootcontext" => {
                self.flags.labels.push(format!("{name}={}", value()?))
            }
            _ if self.is_remount && (name == "remount" || LISTED.contains(&name)) => {}
            "mirror" => self.mirror = Some(std::path::absolute(value()?.trim_matches('"'))?),
            "ssd" => self.ssd = Some(std::path::absolute(value()?.trim_matches('"'))?),
            "degraded" => {
                ensure!(value().is_err(), "it takes no value");
                self.degraded = true;
            }
            "log" => self.log = Some(std::path::absolute(value()?)?),
            _ => return Ok(IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-")),
        }
        Ok(true)
    }
}

fn nearest(mistyped: &str) -> &'static str {
    let known = CHANGEABLE
        .into_iter()
        .chain(FIXED)
        .chain(["remount", "mirror", "ssd", "degraded"])
        .chain(Flags::names())
        .chain(IGNORED);
    known.min_by_key(|name| strsim::damerau_levenshtein(mistyped, name)).unwrap_or_default()
}
