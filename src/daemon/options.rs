//! The comma-separated options of a mount.

use crate::console::units::{parse_duration, parse_size};
use crate::drive::{Policy, Profile};
use crate::fs::DEFAULT_CACHE_BYTES;
use crate::fuse::Flags;
use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use std::path::PathBuf;
use std::time::Duration;

/// The text of `--help`.
pub const HELP: &str = "\
Comma-separated options:
  interval=DURATION  time between rounds of rearranging [default: 10m]
  adapt=on|off       log accesses and rearrange [default: on, unless the device does not rotate]
  cache=SIZE         memory for metadata and read-ahead [default: 256M]
  scheduler=NAME     order waiting requests by this policy [default: none, the drive orders them]
  drive=NAME|FILE    the drive profile to plan for [default: a 7200 rpm disk]
  emulate=NAME|FILE  add this drive's delays
  log=FILE           where the daemon logs
  ro, rw, noatime (the default), relatime, allow_other, dev, nodev, suid, nosuid, exec, noexec,
  sync, async, and those of fstab, such as defaults, nofail, _netdev and x-…";

const SMALLEST_CACHE_BYTES: u64 = 1 << 20;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const WITH_VALUE: [&str; 7] = ["interval", "adapt", "cache", "scheduler", "drive", "emulate", "log"];
/// These are for mount(8) and systemd, or ask for what is so anyway.
const IGNORED: [&str; 23] = [
    "defaults",
    "nofail",
    "_netdev",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "comment",
    "default_permissions",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "silent",
    "loud",
    "diratime",
    "nostrictatime",
    "noiversion",
    "nomand",
    "acl",
    "user_xattr",
];

type Switch = (&'static str, fn(&mut Flags) -> &mut bool, bool);

const SWITCHES: [Switch; 15] = [
    ("ro", |flags| &mut flags.read_only, true),
    ("rw", |flags| &mut flags.read_only, false),
    ("noatime", |flags| &mut flags.relatime, false),
    ("relatime", |flags| &mut flags.relatime, true),
    ("norelatime", |flags| &mut flags.relatime, false),
    ("atime", |flags| &mut flags.relatime, true),
    ("allow_other", |flags| &mut flags.allow_other, true),
    ("dev", |flags| &mut flags.devices, true),
    ("nodev", |flags| &mut flags.devices, false),
    ("suid", |flags| &mut flags.setuid, true),
    ("nosuid", |flags| &mut flags.setuid, false),
    ("exec", |flags| &mut flags.execute, true),
    ("noexec", |flags| &mut flags.execute, false),
    ("sync", |flags| &mut flags.synchronous, true),
    ("async", |flags| &mut flags.synchronous, false),
];

#[derive(Clone, Debug)]
pub struct MountOptions {
    pub flags: Flags,
    pub interval: Duration,
    /// `None` leaves it to the kind of device.
    pub adapt: Option<bool>,
    pub cache_bytes: u64,
    pub scheduler: Option<Policy>,
    pub drive: Option<Profile>,
    pub emulate: Option<Profile>,
    pub log: Option<PathBuf>,
}

impl MountOptions {
    /// Later options override earlier ones. If `sloppy`, unknown ones are passed over.
    pub fn parse(lists: &[String], sloppy: bool) -> Result<Self> {
        let mut options = Self {
            flags: Flags::default(),
            interval: Duration::from_secs(600),
            adapt: None,
            cache_bytes: DEFAULT_CACHE_BYTES,
            scheduler: None,
            drive: None,
            emulate: None,
            log: None,
        };
        for option in lists.iter().flat_map(|list| list.split(',')).filter(|option| !option.is_empty()) {
            let (name, value) =
                option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)));
            let is_known = options.set(name, value).with_context(|| format!("mount option `{option}`"))?;
            ensure!(is_known || sloppy, "unknown mount option `{name}`; did you mean `{}`?", nearest(name));
        }
        Ok(options)
    }

    /// Returns whether the option is known.
    fn set(&mut self, name: &str, value: Option<&str>) -> Result<bool> {
        if let Some((_, flag, state)) = SWITCHES.iter().find(|switch| switch.0 == name) {
            ensure!(value.is_none(), "it takes no value");
            *flag(&mut self.flags) = *state;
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
            "cache" => {
                self.cache_bytes = parse_size(value()?).map_err(Error::msg)?;
                ensure!(self.cache_bytes >= SMALLEST_CACHE_BYTES, "the smallest is 1M");
            }
            "scheduler" if value()? == "none" => self.scheduler = None,
            "scheduler" => self.scheduler = Some(value()?.parse().map_err(Error::msg)?),
            "drive" => self.drive = Some(crate::console::drive::load(value()?)?),
            "emulate" => self.emulate = Some(crate::console::drive::load(value()?)?),
            "errors" => ensure!(value()? == "remount-ro", "a failed write always makes the mount read-only"),
            "log" => self.log = Some(std::path::absolute(value()?)?),
            _ => return Ok(IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-")),
        }
        Ok(true)
    }
}

fn nearest(mistyped: &str) -> &'static str {
    let known = WITH_VALUE.into_iter().chain(SWITCHES.iter().map(|switch| switch.0)).chain(IGNORED);
    known.min_by_key(|name| strsim::damerau_levenshtein(mistyped, name)).unwrap_or_default()
}
