//! The places that hold the same blocks, and what each of them has.

use super::Wanted;
use crate::address::{BLOCK_SIZE, Block, Physical, Span};
use crate::device::Buffer;
use crate::layout::HotRun;
use crate::volume::copies::{Frames, Table};
use crate::volume::health::Faults;
use crate::volume::mirror::Member;
use crate::volume::ssd::Ssd;
use crate::volume::{Error, Result, Volume, bytes};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

pub(super) enum Holder {
    Disk(Arc<Member>),
    /// With the run that it holds. A source's span is that run's home.
    Ssd(Arc<Ssd>, HotRun),
}

impl Holder {
    pub fn faults(&self) -> &Faults {
        match self {
            Self::Disk(member) => &member.disk.faults,
            Self::Ssd(ssd, _) => &ssd.faults,
        }
    }

    pub fn table(&self) -> &Table {
        match self {
            Self::Disk(member) => &member.copies.table,
            Self::Ssd(ssd, _) => &ssd.table,
        }
    }

    fn read(&self, volume: &Volume, span: Span, into: &mut [u8]) -> Result<()> {
        match self {
            Self::Disk(member) => volume.parts.members.read_on(&volume.context, member, span, into),
            Self::Ssd(ssd, run) => Ok(ssd.read(&run.narrowed(span), into)?),
        }
    }
}

/// Consecutive blocks of one device, which should hold some of those that are wanted.
pub(super) struct Source {
    pub holder: Holder,
    span: Span,
    /// The index of its first block among the wanted ones.
    first: usize,
    /// Set if it is a copy. A bad home is written again, and a bad copy is given up.
    pub copy: Option<HotRun>,
    /// Those that hold its blocks, and a block of theirs that has failed.
    frames: Frames,
    failed_in_frame: Option<Block>,
    data: Buffer,
    /// By index among the wanted blocks.
    pub unreadable: BTreeMap<usize, Error>,
}

impl Volume {
    /// Every source of what is wanted, the most trusted first.
    pub(super) fn sources(&self, wanted: &Wanted) -> Vec<Source> {
        let (members, mut sources) = (self.parts.members.whole(), Vec::new());
        let mut add = |holder: Holder, span: Span, copy: Option<HotRun>| {
            let frames = match &holder {
                Holder::Disk(member) => member.copies.frames().afresh(span),
                Holder::Ssd(..) => Frames::default(),
            };
            sources.push(Source {
                frames,
                failed_in_frame: None,
                holder,
                span,
                first: copy.map_or(0, |run| (run.home.start - wanted.home.start) as usize),
                copy,
                data: Buffer::zeroed(bytes(span.len)),
                unreadable: BTreeMap::new(),
            });
        };
        for member in &members {
            let twin = wanted.twin.map(|twin| Span::new(twin, wanted.home.len));
            [wanted.home]
                .into_iter()
                .chain(twin)
                .for_each(|home| add(Holder::Disk(member.clone()), home, None));
        }
        for member in &members {
            let area = member.disk.superblock().hot_area();
            for run in member.copies.served().of(wanted.home) {
                add(Holder::Disk(member.clone()), run.copy(area), Some(run));
            }
        }
        if let Some(ssd) = self.parts.ssd.in_use() {
            for run in ssd.table.served().of(wanted.home) {
                add(Holder::Ssd(ssd.clone(), run), run.home, Some(run));
            }
        }
        sources
    }
}

impl Source {
    /// Reads it. A drive takes seconds to give up on a sector, so none that has failed is asked for again.
    pub fn read(&mut self, volume: &Volume) {
        let read_stored = |span, into: &mut [u8]| self.holder.read(volume, span, into);
        let (frames, failed) = (&self.frames, &mut self.failed_in_frame);
        let mut read = |span, into: &mut [u8]| {
            frames.read(span, into, |stored, into| match *failed {
                _ if frames.of(span).is_empty() => read_stored(stored, into),
                Some(block) if stored.contains(block) => Err(io::Error::from_raw_os_error(libc::EIO).into()),
                _ => read_stored(stored, into).inspect_err(|_| {
                    *failed = stored
                        .chunks(1)
                        .find(|&it| read_stored(it, &mut into[..BLOCK_SIZE]).is_err())
                        .map(|it| it.start);
                }),
            })
        };
        if self.span.len > 1 && self.unreadable.is_empty() && read(self.span, &mut self.data).is_ok() {
            return;
        }
        for ((block, into), index) in
            self.span.chunks(1).zip(self.data.chunks_mut(BLOCK_SIZE)).zip(self.first..)
        {
            if !self.unreadable.contains_key(&index) {
                self.unreadable.extend(read(block, into).err().map(|error| (index, error)));
            }
        }
    }

    /// Whether it is a source of the block at `index`. A copy may have ended, and its slot been used again.
    pub fn has(&self, index: usize) -> bool {
        let Some(within) = index.checked_sub(self.first).filter(|&it| (it as u64) < self.span.len) else {
            return false;
        };
        self.copy.is_none_or(|run| {
            let own = run.narrowed(Span::new(run.home.start + within as u64, 1));
            let has_failed = matches!(&self.holder, Holder::Ssd(ssd, _) if ssd.has_failed());
            !has_failed && self.holder.table().served().of(own.home).any(|served| served.slot == own.slot)
        })
    }

    pub fn content(&self, index: usize) -> Option<&[u8]> {
        let content = || &self.data[(index - self.first) * BLOCK_SIZE..][..BLOCK_SIZE];
        (!self.unreadable.contains_key(&index)).then(content)
    }

    pub fn block(&self, index: usize) -> Block {
        self.span.start + (index - self.first) as u64
    }

    pub fn place(&self, index: usize) -> Physical {
        let stored = self.frames.places(Span::new(self.block(index), 1))[0];
        let block = self.failed_in_frame.filter(|&block| stored.contains(block)).unwrap_or(stored.start);
        match &self.holder {
            Holder::Disk(member) => member.disk.locate(Span::new(block, 1))[0].start,
            Holder::Ssd(ssd, run) => ssd.place(&run.narrowed(Span::new(block, 1))),
        }
    }
}
