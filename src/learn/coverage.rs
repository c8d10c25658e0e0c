//! What a list of steps asks for, and where in the list.

use super::{Ask, Path, Step};
use crate::address::{Block, Span, SpanSet};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

#[derive(Default)]
struct Covered {
    /// The first step that looks the path up, lists it, reads its link, and asks when it was born.
    whole: [Option<usize>; 4],
    blocks: SpanSet,
    /// The steps that first read blocks, by the first of those.
    readers: BTreeMap<Block, usize>,
}

#[derive(Default)]
pub(super) struct Coverage(FxHashMap<Path, Covered>);

enum Part {
    Whole(usize),
    Blocks(Span),
}

fn part(step: &Step) -> Part {
    match &step.ask {
        Ask::Look => Part::Whole(0),
        Ask::List => Part::Whole(1),
        Ask::Link(_) => Part::Whole(2),
        Ask::Stat => Part::Whole(3),
        Ask::Read { blocks, .. } => Part::Blocks(Span::between(Block(blocks.start), Block(blocks.end))),
    }
}

impl Coverage {
    pub fn of(steps: &[Step]) -> Self {
        let mut coverage = Self::default();
        steps.iter().enumerate().for_each(|(position, step)| _ = coverage.add(step, position));
        coverage
    }

    /// Leaves out each step that asks for nothing new.
    pub fn drop_repeats(steps: &mut Vec<Step>) {
        let mut seen = Self::default();
        steps.retain(|step| seen.add(step, 0));
    }

    /// Returns whether `step` asks for anything new.
    pub fn add(&mut self, step: &Step, position: usize) -> bool {
        let covered = self.0.entry(step.path.clone()).or_default();
        match part(step) {
            Part::Whole(kind) if covered.whole[kind].is_some() => false,
            Part::Whole(kind) => covered.whole[kind].replace(position).is_none(),
            Part::Blocks(span) => {
                let new = covered.blocks.insert(span);
                covered.readers.extend(new.iter().map(|new| (new.start, position)));
                !new.is_empty() || span.is_empty()
            }
        }
    }

    /// The position of the step that first asks for all of what `step` does, or of its start.
    pub fn position(&self, step: &Step) -> Option<usize> {
        let covered = self.0.get(&step.path)?;
        match part(step) {
            Part::Whole(kind) => covered.whole[kind],
            Part::Blocks(span) if !covered.blocks.missing(span).is_empty() => None,
            Part::Blocks(span) => {
                covered.readers.range(..=span.start).next_back().map(|(_, &position)| position)
            }
        }
    }
}
