//! The verified read: it tries every source of a block, writes the bad ones again, and counts each
//! fault for its device. Whoever finds a block wrong turns to it.
//!
//! The first look takes no lock, so it may see a block that a writer has just used again. Nothing is
//! counted before the caller has confirmed that it wants the same blocks still, and nothing is written
//! but from a second look, with all writers shut out.

mod source;

use super::health::Fault;
use super::{Error, Result, Volume, bytes};
use crate::address::{BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use source::{Holder, Source};

/// Consecutive blocks, and how to know them.
pub struct Wanted<'a> {
    pub home: Span,
    /// Where a node has its second copy. An old version passes its checksum too, so all sources of a
    /// node must also equal the first good one.
    pub twin: Option<Block>,
    /// Their content, if that is known.
    pub known: Option<&'a [u8]>,
    /// Whether the block at this index passes its checksum.
    pub holds: &'a dyn Fn(usize, &[u8]) -> bool,
    /// Whether these blocks should still hold that. Asked after a fault, with no lock held.
    pub is_current: &'a dyn Fn() -> bool,
    /// Whether no writer is half way through their homes. Asked with writers shut out, so it must not
    /// wait for any, nor read.
    pub is_at_rest: &'a dyn Fn() -> bool,
}

impl<'a> Wanted<'a> {
    /// One block of a volume that nobody else uses.
    pub fn unchanging(home: Block, holds: &'a dyn Fn(usize, &[u8]) -> bool) -> Self {
        Self {
            home: Span::new(home, 1),
            twin: None,
            known: None,
            holds,
            is_current: &|| true,
            is_at_rest: &|| true,
        }
    }
}

/// What became of a block's homes, from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mending {
    #[default]
    Sound,
    Mended,
    /// Writing did not cure a sector, so the content has a new home.
    Moved,
    /// There is a good copy, but the volume may not be written.
    ReadOnly,
    /// There is a good copy, but the sector does not keep what is written to it.
    BadSector,
    Lost,
}

/// What came of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub home: Mending,
    pub has_bad_copy: bool,
}

impl Verdict {
    /// Of a block about which nothing could be found out.
    pub const UNKNOWN: Self = Self { home: Mending::Lost, has_bad_copy: false };
}

/// What came of a verified read. Every block that is not [`Mending::Lost`] is in the buffer.
#[derive(Debug)]
pub struct Verified {
    pub blocks: Vec<Verdict>,
    /// They were changed meanwhile. Nothing was counted or mended, and a lost block proves nothing.
    pub is_outdated: bool,
    /// Why the home of the first lost block could not be read, if it could not.
    pub failure: Option<Error>,
}

/// What the sources of one block have.
struct Look {
    is_found: bool,
    /// By their number in the list of sources.
    bad: Vec<usize>,
}

/// Reads the sources, and puts the first good content of each block in `buffer`.
fn look(volume: &Volume, wanted: &Wanted, sources: &mut [Source], buffer: &mut [u8]) -> Vec<Look> {
    sources.iter_mut().for_each(|source| source.read(volume));
    let judge = |(index, into): (usize, &mut [u8])| {
        let own = sources.iter().enumerate().filter(|(_, source)| source.has(index));
        let holds = |content: &&[u8]| (wanted.holds)(index, content);
        let own: Vec<_> = own.map(|(number, source)| (number, source.content(index).filter(holds))).collect();
        let known = wanted.known.map(|known| &known[index * BLOCK_SIZE..][..BLOCK_SIZE]);
        let good = known.or_else(|| own.iter().find_map(|&(_, content)| content));
        let is_sought = good.is_none() && wanted.twin.is_none();
        let home = wanted.home.start + index as u64;
        let stale = is_sought.then(|| volume.read_as_last_resort(home, |block| holds(&block))).flatten();
        let good = good.or(stale.as_deref());
        good.into_iter().for_each(|good| into.copy_from_slice(good));
        let bad = own
            .iter()
            .filter(|(_, content)| content.is_none() || (wanted.twin.is_some() && *content != good));
        Look { is_found: good.is_some(), bad: bad.map(|&(number, _)| number).collect() }
    };
    buffer.chunks_mut(BLOCK_SIZE).enumerate().map(judge).collect()
}

fn count(sources: &[Source], looks: &[Look]) {
    for (index, look) in looks.iter().enumerate() {
        for (number, source) in sources.iter().enumerate().filter(|(_, source)| source.has(index)) {
            let (faults, place) = (source.holder.faults(), source.place(index));
            match source.content(index) {
                None => faults.note(place, Fault::Read),
                Some(_) if look.bad.contains(&number) => faults.note(place, Fault::Checksum),
                Some(_) => faults.note_good(place),
            }
        }
    }
}

impl Volume {
    /// Fills `buffer` with what is wanted, from whichever sources are good, and mends the others.
    pub fn read_verified(&self, wanted: &Wanted, buffer: &mut [u8]) -> Result<Verified> {
        for start in [wanted.home.start].into_iter().chain(wanted.twin) {
            self.span(start, bytes(wanted.home.len))?;
        }
        let mut sources = self.sources(wanted);
        let mut looks = look(self, wanted, &mut sources, buffer);
        let mut is_outdated = looks.iter().any(|look| !look.bad.is_empty()) && !(wanted.is_current)();
        let mut no_writers = None;
        if !is_outdated
            && self.check_writable().is_ok()
            && looks.iter().any(|it| it.is_found && !it.bad.is_empty())
        {
            self.before_waiting();
            no_writers = Some(self.parts.writers.write());
            is_outdated = !(wanted.is_at_rest)();
            if !is_outdated {
                let again = look(self, wanted, &mut sources, buffer);
                // They were freed and written in between.
                is_outdated =
                    looks.iter().zip(&again).any(|(first, second)| first.is_found && !second.is_found);
                if !is_outdated {
                    looks = again;
                }
            }
        }
        let verdict = |look: &Look| {
            let is_bad =
                |as_copy| !is_outdated && look.bad.iter().any(|&it| sources[it].copy.is_some() == as_copy);
            let home = if is_bad(false) { Mending::ReadOnly } else { Mending::Sound };
            Verdict { home: if look.is_found { home } else { Mending::Lost }, has_bad_copy: is_bad(true) }
        };
        let mut blocks: Vec<Verdict> = looks.iter().map(verdict).collect();
        if !is_outdated {
            count(&sources, &looks);
            if no_writers.is_some() {
                self.mend(wanted.home, &sources, &looks, buffer, &mut blocks);
            }
        }
        let failure =
            looks.iter().position(|it| !it.is_found).and_then(|it| sources[0].unreadable.remove(&it));
        Ok(Verified { blocks, is_outdated, failure })
    }

    /// Writes `good` over the bad homes, which ends no copy: the sector may stay bad. Writers are shut out.
    fn mend(&self, home: Span, sources: &[Source], looks: &[Look], good: &[u8], verdicts: &mut [Verdict]) {
        let found = looks.iter().enumerate().filter(|(_, look)| look.is_found);
        let bad = found.flat_map(|(index, look)| look.bad.iter().map(move |&it| (index, &sources[it])));
        let (mut homes, mut copies) = (Vec::new(), Vec::new());
        for (index, source) in bad {
            match (&source.holder, source.copy) {
                (Holder::Disk(member), None) => homes.push((index, source, &member.disk)),
                _ => copies.push((index, source)),
            }
        }
        let content = |index: usize| &good[index * BLOCK_SIZE..][..BLOCK_SIZE];
        // A write that fails ends all writing to its disk, and shows below. The read itself has succeeded.
        for &(index, source, disk) in &homes {
            _ = disk.write(&self.context, Span::new(source.block(index), 1), content(index));
            verdicts[index].home = Mending::Mended;
        }
        if !homes.is_empty() {
            _ = self.flush();
        }
        let mut back = Buffer::zeroed(BLOCK_SIZE);
        for (index, source, disk) in homes {
            let (block, place) = (Span::new(source.block(index), 1), source.place(index));
            // What was read ahead from there is bad too.
            self.parts.prefetcher.forget(block);
            let is_read =
                disk.raw.check_writable().and_then(|()| disk.read(&self.context, block, &mut back)).is_ok();
            if is_read && back[..] == *content(index) {
                disk.faults.note_good(place);
                disk.faults.note_mended(place);
            } else {
                disk.faults.note(place, Fault::Write);
                verdicts[index].home = Mending::BadSector;
            }
        }
        // A block's copies end together, so they stay while a home is bad.
        for (index, source) in
            copies.into_iter().filter(|&(index, _)| verdicts[index].home <= Mending::Mended)
        {
            let block = Span::new(home.start + index as u64, 1);
            source.holder.faults().note_mended(source.place(index));
            source.holder.table().outdate(block);
            self.parts.prefetcher.forget(block);
        }
    }
}
