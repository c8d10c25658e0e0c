//! The bytes of the health record: a list of entries, each a kind, a length and a value.

use super::faults::{Counts, History, MOST_SECTORS};
use super::{Damage, DeviceId, Loss, Role};
use crate::address::{Block, Physical};
use crate::volume::SsdLink;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

const DEVICE: u8 = 1;
const SCRUB: u8 = 2;
const NODE: u8 = 3;
const FILE: u8 = 4;
const MORE: u8 = 5;
const SSD: u8 = 6;
const ROLES: [Role; 2] = [Role::Disk, Role::Ssd];
const LOSSES: [Loss; 3] = [Loss::Data, Loss::Metadata, Loss::Repaired];
/// Three devices with so many leave half of the record to files.
const MOST_BAD_RUNS: usize = 360;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Head {
    kind: u8,
    length: U16,
}

/// Runs of bad sectors follow.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Device {
    id: U64,
    role: u8,
    counts: [U64; 4],
    acknowledged: U64,
}

/// Runs of blocks follow, and then the path.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct File {
    ino: U64,
    loss: u8,
    runs: u8,
}

/// The first block, and the one after the last.
type Run = [U64; 2];

#[derive(Debug, Default, PartialEq)]
pub(super) struct Stored {
    pub devices: Vec<(DeviceId, Role, History)>,
    pub ssd: Option<SsdLink>,
    pub scrub_mark: Vec<u8>,
    pub damage: Damage,
}

fn entry(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    [Head { kind, length: (value.len() as u16).into() }.as_bytes(), &value].concat()
}

fn device_entry((id, role, history): &(DeviceId, Role, History)) -> Vec<u8> {
    let Counts { read_errors, write_errors, checksum_errors, mended } = history.counts;
    let counts = [read_errors, write_errors, checksum_errors, mended].map(U64::new);
    let device =
        Device { id: id.0.into(), role: *role as u8, counts, acknowledged: history.acknowledged.into() };
    let sectors: Vec<u64> = history.bad_sectors.iter().map(|place| place.0).collect();
    let runs = sectors.chunk_by(|left, right| left + 1 == *right).take(MOST_BAD_RUNS);
    let runs: Vec<Run> = runs.map(|run| [run[0], run[0] + run.len() as u64].map(U64::new)).collect();
    entry(DEVICE, &[device.as_bytes(), runs.as_bytes()])
}

impl Stored {
    /// Files that do not fit in `capacity` bytes are left out, which the record then says.
    pub fn encode(&self, capacity: usize) -> Vec<u8> {
        let Damage { files, nodes, has_more } = &self.damage;
        let devices = self.devices.iter().map(device_entry);
        let ssd = self.ssd.as_ref().map(|SsdLink { id, budget_bytes, path }| {
            entry(SSD, &[[id.0, *budget_bytes].map(U64::new).as_bytes(), path.as_os_str().as_bytes()])
        });
        let mark = (!self.scrub_mark.is_empty()).then(|| entry(SCRUB, &[&self.scrub_mark]));
        let nodes = nodes.iter().map(|copies| entry(NODE, &[copies.map(|it| U64::new(it.0)).as_bytes()]));
        let files = files.iter().map(|(&ino, file)| {
            let runs: Vec<Run> = file.blocks.iter().map(|run| [run.start, run.end].map(U64::new)).collect();
            let head = File { ino: ino.into(), loss: file.loss as u8, runs: runs.len() as u8 };
            entry(FILE, &[head.as_bytes(), runs.as_bytes(), file.path.as_bytes()])
        });
        let (mut bytes, mut has_more) = (Vec::new(), *has_more);
        for entry in ssd.into_iter().chain(devices).chain(mark).chain(nodes).chain(files) {
            match bytes.len() + entry.len() + size_of::<Head>() <= capacity {
                true => bytes.extend(entry),
                false => has_more = true,
            }
        }
        bytes.extend(has_more.then(|| entry(MORE, &[])).into_iter().flatten());
        bytes
    }

    /// Entries that are malformed or of an unknown kind are passed over.
    pub fn decode(mut bytes: &[u8]) -> Self {
        let mut stored = Self::default();
        while let Ok((head, rest)) = Head::ref_from_prefix(bytes)
            && let Some((value, rest)) = rest.split_at_checked(head.length.get().into())
        {
            stored.add(head.kind, value);
            bytes = rest;
        }
        stored
    }

    fn add(&mut self, kind: u8, value: &[u8]) -> Option<()> {
        let range = |[start, end]: &Run| start.get()..end.get();
        match kind {
            DEVICE if self.devices.len() < 8 => {
                let (device, runs) = Device::ref_from_prefix(value).ok()?;
                let [read_errors, write_errors, checksum_errors, mended] = device.counts.map(U64::get);
                let sectors = <[Run]>::ref_from_bytes(runs).ok()?.iter().flat_map(range);
                let history = History {
                    counts: Counts { read_errors, write_errors, checksum_errors, mended },
                    acknowledged: device.acknowledged.get(),
                    bad_sectors: sectors.take(MOST_SECTORS).map(Physical).collect(),
                };
                self.devices.push((
                    DeviceId(device.id.get()),
                    *ROLES.get(usize::from(device.role))?,
                    history,
                ));
            }
            SSD => {
                let ([id, budget], path) = <[U64; 2]>::read_from_prefix(value).ok()?;
                let path = OsStr::from_bytes(path.get(..path.len().min(libc::PATH_MAX as usize))?).into();
                self.ssd = Some(SsdLink { id: DeviceId(id.get()), budget_bytes: budget.get(), path });
            }
            SCRUB => self.scrub_mark = value.into(),
            NODE => self.damage.add_node(<[U64; 2]>::ref_from_bytes(value).ok()?.map(|it| Block(it.get()))),
            FILE => {
                let (file, rest) = File::ref_from_prefix(value).ok()?;
                let (runs, path) = <[Run]>::ref_from_prefix_with_elems(rest, file.runs.into()).ok()?;
                let (ino, loss) = (file.ino.get(), *LOSSES.get(usize::from(file.loss))?);
                // Paths are stored with their control characters escaped, and are printed as they are.
                let path = String::from_utf8_lossy(path).replace(char::is_control, "?");
                self.damage.add_file(ino, loss, 0..0, &path);
                runs.iter().for_each(|run| self.damage.add_file(ino, loss, range(run), ""));
            }
            MORE => self.damage.has_more = true,
            _ => {}
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::prelude::*;

    fn sample() -> Stored {
        let counts = Counts { read_errors: 1, write_errors: 2, checksum_errors: 3, mended: 4 };
        let history = History { counts, acknowledged: 5, bad_sectors: [7, 8, 9, 40].map(Physical).into() };
        let devices = vec![(DeviceId(0), Role::Disk, history), (DeviceId(9), Role::Ssd, History::default())];
        let ssd = Some(SsdLink { id: DeviceId(9), budget_bytes: 6, path: "/dev/fast".into() });
        let mut stored = Stored { devices, ssd, scrub_mark: vec![1, 2, 3], damage: Damage::default() };
        stored.damage.add_node([Block(5), Block(600)]);
        stored.damage.add_file(70, Loss::Data, 3..5, "");
        stored.damage.add_file(70, Loss::Data, 9..10, "");
        stored.damage.add_file(71, Loss::Metadata, 0..0, "/photos/été");
        stored
    }

    #[test]
    fn it_comes_back_whole_or_says_that_more_is_damaged() {
        let (stored, length) = (sample(), sample().encode(4000).len());
        assert_eq!(Stored::decode(&stored.encode(4000)), stored);
        let cut = stored.encode(length - 1);
        let found = Stored::decode(&cut);
        assert!(cut.len() < length && found.damage.has_more && found.devices == stored.devices);
    }

    #[test]
    fn any_bytes_decode_to_something_that_can_be_stored_again() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..300 {
            let mut bytes = sample().encode(4000);
            for _ in 0..3 {
                *bytes.choose_mut(&mut random).unwrap() = *[0, 1, 4, 255].choose(&mut random).unwrap();
            }
            assert!(Stored::decode(&bytes).encode(4000).len() <= 4000);
        }
    }
}
