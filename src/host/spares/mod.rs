//! The spare superblocks that other filesystems leave all over a disk.
//!
//! wipefs(8) removes only what blkid looks at. A repair program looks further, and rebuilds its
//! filesystem from a spare over whatever the disk holds by now.

mod ext;
mod kinds;

use kinds::{KINDS, Kind};
use rustc_hash::FxHashSet;
use rustix::fs::{Advice, fadvise};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// As much of a superblock as says where the others are.
const HEADER_SIZE: usize = 1024;
/// A drive that is given many reads at once takes them in the quickest order.
const READERS: usize = 16;
/// The first superblock leads to a spare, and that to the rest.
const ROUNDS: usize = 3;
/// These bound the search on a disk whose superblocks are made up.
const MOST_FOLLOWED: usize = 64;
const MOST_PLACES: usize = 1 << 18;

/// The start of what may be a superblock.
struct Header([u8; HEADER_SIZE]);

impl Header {
    fn little(&self, at: usize, size: usize) -> u64 {
        self.0[at..at + size].iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    fn big(&self, at: usize, size: usize) -> u64 {
        self.0[at..at + size].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }
}

#[derive(Clone, Debug)]
pub struct Spare {
    pub kind: &'static str,
    /// The bytes by which it is recognised.
    pub magic: Range<u64>,
}

/// An image that the caller has locked.
pub struct Search {
    file: File,
    size: u64,
}

impl Search {
    pub fn open(image: &Path, writable: bool) -> io::Result<Self> {
        let mut file = File::options().read(true).write(writable).open(image)?;
        let _ = fadvise(&file, 0, None, Advice::Random);
        Ok(Self { size: file.seek(SeekFrom::End(0))?, file })
    }

    /// Every spare, of any kind.
    pub fn all(&self) -> Vec<Spare> {
        self.find(KINDS.iter().collect())
    }

    /// The spares of filesystems whose first superblock is gone. Any other might be in use.
    pub fn abandoned(&self) -> Vec<Spare> {
        let is_gone = |kind: &&Kind| kind.first.is_some_and(|first| !kind.matches(&self.read(first)));
        self.find(KINDS.iter().filter(is_gone).collect())
    }

    /// Whether a few reads show a spare that e2fsck, which fsck(8) runs on any unknown disk, would take.
    pub fn shows_ext(&self) -> bool {
        ext::likeliest(self.size).any(|place| ext::KIND.matches(&self.read(place)))
    }

    /// Zeroes the magic of each, durably.
    pub fn wipe(&self, spares: &[Spare]) -> io::Result<()> {
        for Spare { magic, .. } in spares {
            self.file.write_all_at(&vec![0; (magic.end - magic.start) as usize], magic.start)?;
        }
        if spares.is_empty() { Ok(()) } else { self.file.sync_data() }
    }

    /// What cannot be read counts as zeros: it misleads no other program either.
    fn read(&self, place: u64) -> Header {
        let mut header = Header([0; HEADER_SIZE]);
        let _ = self.file.read_at(&mut header.0, place);
        header
    }

    /// Those of `places` that hold a superblock.
    fn probe(&self, places: &[(&'static Kind, u64)]) -> Vec<(&'static Kind, u64)> {
        let share = |reader: usize| -> Vec<_> {
            let own = places.iter().copied().skip(reader).step_by(READERS);
            own.filter(|&(kind, place)| kind.matches(&self.read(place))).collect()
        };
        std::thread::scope(|scope| {
            let start = |reader| std::thread::Builder::new().spawn_scoped(scope, move || share(reader)).ok();
            let threads: Vec<_> = (0..READERS).map(|reader| (reader, start(reader))).collect();
            let shares = threads.into_iter().map(|(reader, thread)| {
                thread.and_then(|thread| thread.join().ok()).unwrap_or_else(|| share(reader))
            });
            shares.flatten().collect()
        })
    }

    /// Looks where each kind keeps its spares by default, and wherever a superblock says that it has more.
    fn find(&self, kinds: Vec<&'static Kind>) -> Vec<Spare> {
        let (mut places, mut spares) = (Vec::new(), Vec::new());
        for kind in kinds {
            // A wiped superblock lacks only its magic.
            let told = kind.first.map(|first| (kind.others)(&self.read(first), self.size));
            let all = (kind.usual)(self.size).into_iter().chain(told.into_iter().flatten());
            places.extend(all.map(|place| (kind, place)));
        }
        let (mut seen, mut explained) = (FxHashSet::default(), FxHashSet::default());
        for _ in 0..ROUNDS {
            places.retain(|&(kind, place)| place < self.size && seen.insert((kind.name, place)));
            places.sort_by_key(|&(_, place)| place);
            let (found, mut followed) = (self.probe(&std::mem::take(&mut places)), 0);
            for (kind, place) in found {
                let start = place + kind.magic_at as u64;
                spares.push(Spare { kind: kind.name, magic: start..start + kind.magics[0].len() as u64 });
                let has_room = followed < MOST_FOLLOWED && places.len() < MOST_PLACES;
                if has_room && !explained.contains(&(kind.name, place)) {
                    let others = (kind.others)(&self.read(place), self.size);
                    followed += usize::from(!others.is_empty());
                    explained.extend(others.iter().map(|&other| (kind.name, other)));
                    places.extend(others.into_iter().map(|other| (kind, other)));
                }
            }
        }
        spares.retain(|spare| spare.magic.end <= self.size);
        spares.sort_by_key(|spare| spare.magic.start);
        spares
    }
}
