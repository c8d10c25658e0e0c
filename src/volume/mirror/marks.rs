//! Coarse marks of what a disk has missed: a bit for each region of logical blocks.
//!
//! Between two calls of [`Marks::part`] and [`Marks::reunite`], every block that the absent disk may
//! hold otherwise than the present one is marked as missed. That includes what it was sent and may
//! not have kept, so recent writes are remembered even while both disks are written.

use crate::address::{Block, Span};

pub(super) const MARK_BYTES: usize = 3520;
pub(super) type Bits = [u8; MARK_BYTES];
pub(super) const NONE: Bits = [0; MARK_BYTES];

pub(super) struct Marks {
    usable: Span,
    region_blocks: u64,
    pub missed: Bits,
    /// What was written since the last [`Marks::age`], and before that since the one before.
    recent: [Bits; 2],
    is_parted: bool,
}

impl Marks {
    pub fn new(usable: Span) -> Self {
        let region_blocks = usable.end().0.div_ceil(8 * MARK_BYTES as u64).next_power_of_two();
        Self { usable, region_blocks, missed: NONE, recent: [NONE; 2], is_parted: false }
    }

    pub fn note(&mut self, written: Span) {
        let Some(span) = written.overlap(self.usable) else { return };
        let bits = if self.is_parted { &mut self.missed } else { &mut self.recent[0] };
        for region in span.start.0 / self.region_blocks..span.end().0.div_ceil(self.region_blocks) {
            bits[region as usize / 8] |= 1 << (region % 8);
        }
    }

    /// Called before a flush of both disks, once the one that followed the last call has succeeded.
    pub fn age(&mut self) {
        self.recent = [NONE, self.recent[0]];
    }

    /// From now on only one disk is written.
    pub fn part(&mut self) {
        for recent in std::mem::replace(&mut self.recent, [NONE; 2]) {
            self.missed.iter_mut().zip(recent).for_each(|(missed, recent)| *missed |= recent);
        }
        self.is_parted = true;
    }

    /// From now on both are written. What was missed stays so.
    pub fn reunite(&mut self) {
        self.is_parted = false;
    }

    pub fn miss_all(&mut self) {
        self.missed = [u8::MAX; MARK_BYTES];
    }

    /// The usable blocks of each region that was missed, in order.
    pub fn regions(&self) -> Vec<Span> {
        let is_missed = |&region: &usize| self.missed[region / 8] >> (region % 8) & 1 == 1;
        let span = |region: usize| Span::new(Block(region as u64 * self.region_blocks), self.region_blocks);
        (0..8 * MARK_BYTES).filter(is_missed).filter_map(|region| span(region).overlap(self.usable)).collect()
    }

    /// Takes the mark off one of [`Marks::regions`].
    pub fn clear(&mut self, region: Span) {
        let region = region.start.0 / self.region_blocks;
        self.missed[region as usize / 8] &= !(1 << (region % 8));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parting_marks_the_writes_of_the_last_two_ages_and_all_later_ones() {
        let mut marks = Marks::new(Span::between(Block(1000), Block(1 << 34)));
        let blocks = [1000, 1 << 30, 1 << 31, (1 << 34) - 1].map(|block| Span::new(Block(block), 1));
        marks.note(blocks[0]);
        for written in &blocks[1..3] {
            marks.age();
            marks.note(*written);
        }
        assert_eq!(marks.regions(), []);
        marks.part();
        marks.note(blocks[3]);
        let is_marked = |block| marks.regions().iter().any(|region| region.encloses(block));
        assert_eq!(blocks.map(is_marked), [false, true, true, true]);
        marks.regions().into_iter().for_each(|region| marks.clear(region));
        assert_eq!(marks.missed, NONE);
    }
}
