//! Gathers what the parsers find, device by device, into one trace.

use super::{Access, Error, Op};
use rustc_hash::FxHashMap;

pub(super) const SECTOR_BYTES: u64 = 512;
/// Leaves room for sums of offsets.
const LARGEST_END: u64 = 1 << 60;
/// It bounds the bytes of a device's name too.
const MOST_DEVICES: usize = 8192;

/// What the times of a trace mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pacing {
    /// A request arrives at its time, however busy the disk is.
    #[default]
    Open,
    /// A request waits until the one before it is complete, and then for the difference of their times.
    Closed,
}

/// The requests to one disk, in order of time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trace {
    pub accesses: Vec<Access>,
    pub pacing: Pacing,
    /// What a user should know about how the input was understood.
    pub notes: Vec<String>,
}

impl From<Vec<Access>> for Trace {
    fn from(accesses: Vec<Access>) -> Self {
        Self { accesses, ..Self::default() }
    }
}

/// Where in the kernel a request was seen. One request may be logged at all three stages, and the
/// greatest that a device's trace holds is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Completed,
    Queued,
    Issued,
}

/// Checks the numbers of one request.
pub(super) fn access(time_s: f64, op: Op, offset: u64, size: u64) -> Result<Access, String> {
    let size = u32::try_from(size).map_err(|_| format!("expected a size under 4 GiB, found {size} bytes"))?;
    if offset > LARGEST_END - u64::from(size) {
        return Err("expected an offset under 1 EiB".into());
    }
    Ok(Access { time_s, op, offset, size, stream: 0 })
}

struct Device {
    name: String,
    stage: Stage,
    requests: u64,
    /// Empty if another device is wanted: a public trace may hold a thousand.
    accesses: Vec<Access>,
}

#[derive(Default)]
pub(super) struct Collector {
    devices: Vec<Device>,
    indices: FxHashMap<String, usize>,
    latest: usize,
    wanted: Option<String>,
    kept_requests: u64,
    most_requests: Option<u64>,
    empty_requests: u64,
    /// Requests that the tracer saw, but not where they went.
    pub unplaced_requests: u64,
    pub lost_events: u64,
    /// Whether the format lists requests as they end, so that they are not expected in order.
    pub is_by_completion: bool,
    pub pacing: Pacing,
    pub notes: Vec<String>,
}

impl Collector {
    /// For the trace of the `wanted` device: by default the busiest, and for `all` every one.
    pub fn new(wanted: Option<String>, most_requests: Option<u64>) -> Self {
        Self { wanted, most_requests, ..Self::default() }
    }

    /// A parser asks after each request.
    pub fn check_limits(&self) -> Result<(), Error> {
        let name_bytes = self.devices.last().map_or(0, |device| device.name.len());
        match self.most_requests {
            Some(most) if self.kept_requests > most => Err(Error::TooManyRequests(most)),
            _ if self.devices.len().max(name_bytes) > MOST_DEVICES => {
                Err(Error::TooManyDevices(MOST_DEVICES))
            }
            _ => Ok(()),
        }
    }

    pub fn push(&mut self, device: &str, access: Access) {
        self.push_at(Stage::Issued, device, access);
    }

    pub fn push_at(&mut self, stage: Stage, name: &str, access: Access) {
        if access.size == 0 {
            self.empty_requests += 1;
            return;
        }
        if self.devices.get(self.latest).is_none_or(|device| device.name != name) {
            self.latest = self.indices.get(name).copied().unwrap_or_else(|| {
                self.indices.insert(name.into(), self.devices.len());
                self.devices.push(Device { name: name.into(), stage, requests: 0, accesses: Vec::new() });
                self.devices.len() - 1
            });
        }
        let device = &mut self.devices[self.latest];
        if stage > device.stage {
            (device.stage, device.requests) = (stage, 0);
            self.kept_requests -= std::mem::take(&mut device.accesses).len() as u64;
        }
        if stage == device.stage {
            device.requests += 1;
            if self.wanted.as_deref().is_none_or(|wanted| wanted == name || wanted == "all") {
                device.accesses.push(access);
                self.kept_requests += 1;
            }
        }
    }

    pub fn accesses_mut(&mut self) -> impl Iterator<Item = &mut Access> {
        self.devices.iter_mut().flat_map(|device| &mut device.accesses)
    }

    pub fn finish(mut self) -> Result<Trace, Error> {
        let wanted = self.wanted.take();
        let wanted = wanted.as_deref();
        self.devices.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
        let busiest = (0..self.devices.len()).rev().max_by_key(|&index| self.devices[index].requests);
        let busiest = busiest.ok_or(Error::Empty)?;
        let mut accesses = match wanted {
            None => {
                if self.devices.len() > 1 {
                    self.notes.push(format!(
                        "the trace holds {}; using the busiest, {}. Choose with --device NAME, or --device all",
                        self.describe_devices(),
                        self.devices[busiest].name.escape_debug()
                    ));
                }
                self.devices.swap_remove(busiest).accesses
            }
            Some(wanted) => match self.devices.iter().position(|device| device.name == wanted) {
                Some(index) => self.devices.swap_remove(index).accesses,
                None if wanted == "all" => end_to_end(self.devices)?,
                None => {
                    return Err(Error::NoSuchDevice { wanted: wanted.into(), held: self.describe_devices() });
                }
            },
        };
        if self.empty_requests > 0 {
            self.notes.push(format!("left out {} requests of no bytes", self.empty_requests));
        }
        if self.unplaced_requests > 0 {
            self.notes.push(format!("left out {} requests with no disk or sector", self.unplaced_requests));
        }
        if self.lost_events > 0 {
            self.notes.push(format!("the tracer says that it lost {} events", self.lost_events));
        }
        if !accesses.is_sorted_by(|a, b| a.time_s <= b.time_s) {
            accesses.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
            if wanted != Some("all") && !self.is_by_completion {
                self.notes.push("the requests were not in order of time, and have been sorted".into());
            }
        }
        // A format that counts from its first row has negative times where that row is not the earliest.
        let start_s = accesses.first().map_or(0.0, |first| first.time_s.min(0.0));
        accesses.iter_mut().for_each(|access| access.time_s -= start_s);
        Ok(Trace { accesses, pacing: self.pacing, notes: self.notes })
    }

    fn describe_devices(&self) -> String {
        const LISTED: usize = 24;
        let describe =
            |device: &Device| format!("{} ({} requests)", device.name.escape_debug(), device.requests);
        let list: Vec<_> = self.devices.iter().take(LISTED).map(describe).collect();
        match self.devices.len() {
            1 => format!("only device {}", list[0]),
            count => {
                format!("{count} devices: {}{}", list.join(", "), if count > LISTED { ", …" } else { "" })
            }
        }
    }
}

/// Lays the devices one after another on a single disk.
fn end_to_end(devices: Vec<Device>) -> Result<Vec<Access>, Error> {
    let mut all = Vec::new();
    let mut start = 0;
    for device in devices {
        let end = start + device.accesses.iter().map(Access::end).max().unwrap_or(0);
        if end > LARGEST_END {
            return Err(Error::DevicesTooLarge);
        }
        all.extend(
            device.accesses.into_iter().map(|access| Access { offset: start + access.offset, ..access }),
        );
        start = end.next_multiple_of(1 << 20);
    }
    Ok(all)
}
