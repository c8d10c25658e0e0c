//! Giving copies up. None goes while its home is in use and bad: it may be the last good one.

use super::arrange::{Arranger, BATCH_BLOCKS, batches};
use crate::address::{BLOCK_SIZE, Block, Span, SpanSet};
use crate::device::Buffer;
use crate::layout::HotRun;
use crate::volume::health::Fault;
use crate::volume::{Mending, Result, Verdict, bytes};
use std::convert::Infallible;

impl Arranger<'_> {
    /// The homes of `runs` that are in use and differ from these copies, or where either cannot be read.
    fn disputes(&self, runs: &[HotRun]) -> Result<Vec<Block>> {
        let (mut used, mut disputed, mut copy) = (Vec::new(), SpanSet::default(), Buffer::default());
        for run in runs {
            used.extend(self.supervisor.in_use(run.home)?.into_iter().map(|part| run.narrowed(part)));
        }
        let frames = self.copies.frames().afresh(self.area);
        for batch in batches(&used, BATCH_BLOCKS) {
            let homes = self.gather(&batch, |home| drop(disputed.insert(home)))?;
            let mut homes = homes.chunks(BLOCK_SIZE);
            for run in &batch {
                self.proceed()?;
                let copy = copy.scratch(bytes(run.home.len));
                let mut unreadable = Vec::new();
                let Ok(()) = frames.read(run.copy(self.area), copy, |span, into| {
                    unreadable.extend(self.disk.read_each(self.context, span, into, Fault::Read));
                    Ok::<(), Infallible>(())
                });
                let blocks = run.home.chunks(1).zip(run.copy(self.area).chunks(1));
                for (((block, slot), copy), home) in blocks.zip(copy.chunks(BLOCK_SIZE)).zip(&mut homes) {
                    let is_in = |&bad: &Block| frames.places(slot).iter().any(|place| place.contains(bad));
                    if copy != home || unreadable.iter().any(is_in) {
                        disputed.insert(block);
                    }
                }
            }
        }
        let is_served = |block: &Block| self.copies.served().of(Span::new(*block, 1)).next().is_some();
        Ok(disputed.runs().flat_map(Span::blocks).filter(is_served).collect())
    }

    /// Whether the copies of `home` may hold what nothing else does.
    fn is_needed(&self, home: Block, verdict: Verdict) -> bool {
        let slots: Vec<Span> =
            self.copies.served().of(Span::new(home, 1)).map(|it| it.copy(self.area)).collect();
        let slots: Vec<Span> = slots.into_iter().flat_map(|slot| self.copies.frames().places(slot)).collect();
        // A sector that fails today may be read tomorrow.
        let is_wrong =
            verdict.has_bad_copy && slots.iter().all(|&slot| self.disk.bad_blocks(slot).is_empty());
        verdict.home > Mending::Moved && !(verdict.home == Mending::Lost && is_wrong)
    }

    /// Has the bad homes of `runs` mended. Returns those that stay bad, whose copies must stay too.
    pub(super) fn release(&self, runs: &[HotRun]) -> Result<SpanSet> {
        let (disputed, mut needed) = (self.disputes(runs)?, SpanSet::default());
        for (&home, verdict) in disputed.iter().zip(self.supervisor.verify(&disputed)?) {
            if self.is_needed(home, verdict) {
                needed.insert(Span::new(home, 1));
            }
        }
        Ok(needed)
    }

    /// Gives up each copy that is wrong or cannot be read, and counts their blocks.
    pub fn check(&self) -> Result<u64> {
        let (disputed, mut bad) = (self.disputes(self.copies.table().runs())?, 0);
        for (&home, verdict) in disputed.iter().zip(self.supervisor.verify(&disputed)?) {
            if !self.is_needed(home, verdict) {
                bad += u64::from(verdict.has_bad_copy);
                self.copies.outdate(Span::new(home, 1));
            }
        }
        if self.disk.raw.check_writable().is_ok() {
            self.copies.store(self.disk).map(|()| bad)
        } else {
            Ok(bad)
        }
    }
}
