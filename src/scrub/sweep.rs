//! Reading what the tree points at, in disk order and with no lock held.
//!
//! A block that a program has changed since it was listed fails here too. So a failure is only a
//! suspicion, which the filesystem then looks into under its own locks.

use super::findings::{Finding, Outcome};
use super::mark::Mark;
use super::names::Casualties;
use super::progress::Scrub;
use crate::address::{Block, Physical, Span};
use crate::fs::file::extent::Extent;
use crate::fs::store::Keys;
use crate::fs::tree::{Key, Kind, Node, Pointer};
use crate::fs::{self, Ino};
use crate::volume::Mending;
use crate::volume::{self, Result, Volume, checksum};
use std::ops::Range;
use zerocopy::IntoBytes;

/// The list of one sweep: enough for 200,000 small files, or 14 GiB of large ones.
const LIST_BYTES: usize = 16 << 20;

/// A power cut loses this much of a scrub, which takes a disk some seconds.
const MARK_BYTES: u64 = 1 << 30;

/// What some blocks should hold.
enum Expected {
    Data(Ino, Extent),
    /// One copy of a node that was met on the way to `key`.
    Copy {
        block: Block,
        pointer: Pointer,
        key: Key,
        digest: u32,
    },
}

/// Tells two versions of a node apart, and a good one from damage. A checksum of the whole would not:
/// the seal in front of it is one already.
fn digest(node: &[u8]) -> u32 {
    let (seal, rest) = node.split_at(size_of::<u32>());
    checksum(seal).wrapping_add(checksum(rest).rotate_left(16))
}

impl Expected {
    fn span(&self) -> Span {
        match self {
            Self::Data(_, extent) => extent.span,
            Self::Copy { block, .. } => Span::new(*block, 1),
        }
    }

    fn key(&self) -> Key {
        match self {
            Self::Data(ino, extent) => ino.key(Kind::Extent, extent.first),
            Self::Copy { key, .. } => *key,
        }
    }

    /// Where the head meets it. What lies outside the volume comes first.
    fn place(&self, volume: &Volume) -> Physical {
        let first = Span::new(self.span().start, 1);
        if volume.usable().encloses(first) { volume.locate(first)[0].start } else { Physical(0) }
    }

    fn is_met(&self, index: usize, block: &[u8]) -> bool {
        match self {
            Self::Data(_, extent) => extent.verifies(index, block),
            Self::Copy { digest: expected, .. } => digest(block) == *expected,
        }
    }
}

#[derive(Default)]
pub(super) struct Sweep {
    list: Vec<Expected>,
    bytes: usize,
    /// Set if it is part of a scrub of everything.
    mark: Option<Mark>,
}

impl From<Mark> for Sweep {
    fn from(mark: Mark) -> Self {
        Self { mark: Some(mark), ..Self::default() }
    }
}

impl Sweep {
    pub fn add_node(&mut self, node: &Node, key: Key) {
        let (pointer, digest) = (node.pointer(), digest(node.as_bytes()));
        self.list.extend(pointer.copies().map(|block| Expected::Copy { block, pointer, key, digest }));
        self.bytes += 2 * size_of::<Expected>();
    }

    pub fn add_data(&mut self, ino: Ino, extent: Extent) {
        self.bytes += size_of::<Expected>() + size_of_val(&extent.checksums[..]);
        self.list.push(Expected::Data(ino, extent));
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= LIST_BYTES
    }

    /// Like [`Sweep::run`], for a list that has all from its mark up to the key `high`. It leaves out what
    /// the mark has as checked, and moves the mark.
    pub fn run_up_to(&mut self, high: Option<Key>, scrub: &Scrub, casualties: &mut Casualties) -> Result<()> {
        let (volume, old) = (scrub.filesystem.volume(), self.mark.unwrap_or(Mark::START));
        self.list.retain(|it| {
            old.place == Physical(0) || !old.keys.contains(it.key()) || it.place(volume) >= old.place
        });
        // Under the same keys, the old place holds until the sweep has passed it.
        let keys = Keys { high, ..old.keys };
        self.mark = Some(Mark { keys, place: if keys == old.keys { old.place } else { Physical(0) }, ..old });
        self.run(scrub, casualties)?;
        let done = match high {
            Some(low) => Mark { keys: Keys { low, high: None }, place: Physical(0), ..old },
            None => Mark { keys, place: Physical(u64::MAX), ..old },
        };
        self.mark = Some(done);
        keep(done, scrub);
        Ok(())
    }

    /// Checks all that was added, and empties the list.
    pub fn run(&mut self, scrub: &Scrub, casualties: &mut Casualties) -> Result<()> {
        let Self { list, mut mark, .. } = std::mem::take(self);
        let (volume, mut kept_bytes) = (scrub.filesystem.volume(), scrub.outcome.get().checked_bytes);
        let swept = volume.sweep_every_disk(
            list.into_iter().map(|expected| (expected.span(), expected)),
            || scrub.proceed(),
            |expected, swept| {
                let blocks = swept.blocks().enumerate();
                let suspects =
                    blocks.filter(|&(index, block)| !block.is_some_and(|it| expected.is_met(index, it)));
                let suspects: Vec<u64> = suspects.map(|(index, _)| index as u64).collect();
                for run in suspects.chunk_by(|left, right| left + 1 == *right) {
                    look_again(scrub, &expected, run[0]..run[0] + run.len() as u64, casualties)?;
                }
                scrub.advance(expected.span().len);
                let Some(mark) = &mut mark else { return Ok(()) };
                mark.place = expected.place(volume) + 1;
                if scrub.outcome.get().checked_bytes >= kept_bytes + MARK_BYTES {
                    kept_bytes = scrub.outcome.get().checked_bytes;
                    keep(*mark, scrub);
                    scrub.store_health();
                }
                Ok(())
            },
        );
        swept.inspect_err(|_| mark.into_iter().for_each(|mark| keep(mark, scrub)))
    }
}

fn keep(mark: Mark, scrub: &Scrub) {
    let Outcome { checked_bytes, mended, .. } = scrub.outcome.get();
    Mark { checked_bytes, mended, ..mark }.keep(scrub.filesystem.volume());
}

fn look_again(
    scrub: &Scrub,
    expected: &Expected,
    within: Range<u64>,
    casualties: &mut Casualties,
) -> Result<()> {
    scrub.proceed()?;
    match *expected {
        Expected::Data(ino, ref extent) => {
            let verdicts = match scrub
                .filesystem
                .mend_blocks(ino, extent.first + within.start..extent.first + within.end)
            {
                // Its leaf has been lost since it was listed, which the volume then knows.
                Err(fs::Error::Volume(volume::Error::Damaged(_) | volume::Error::Io(_))) => Vec::new(),
                other => other?,
            };
            verdicts
                .into_iter()
                .for_each(|(number, verdict)| casualties.add_block(ino, number, verdict.home));
        }
        Expected::Copy { pointer, key, .. } => {
            let mending = scrub.filesystem.store().mend_node(key, pointer)?.home;
            casualties.uncured += u64::from(mending == Mending::BadSector);
            // Looking at either copy looks at both, and one that stays bad is told of once.
            if mending <= Mending::Moved || casualties.bad_nodes.insert(pointer.home()) {
                scrub.report(Finding::of_node(pointer, "a copy is damaged", mending));
            }
        }
    }
    Ok(())
}
