//! The states that a cut may leave, by the time of the cut.

use crate::model::{Content, Item, Model, Snapshot};

struct Era<T> {
    /// The time at which the change to it began.
    begun: usize,
    /// The time from which no earlier state may come back.
    promised: usize,
    state: T,
}

pub struct History<T>(Vec<Era<T>>);

impl<T> History<T> {
    pub fn new(state: T) -> Self {
        Self(vec![Era { begun: 0, promised: 0, state }])
    }

    pub fn push(&mut self, begun: usize, state: T) {
        self.0.push(Era { begun, promised: usize::MAX, state });
    }

    pub fn latest(&self) -> &T {
        &self.0[self.0.len() - 1].state
    }

    /// Notes that the latest state was acknowledged as durable.
    pub fn promise(&mut self, now: usize) {
        self.0.last_mut().into_iter().for_each(|era| era.promised = era.promised.min(now));
    }

    /// Oldest first, and never empty.
    pub fn allowed(&self, time: usize) -> Vec<&T> {
        let promised = self.0.iter().rposition(|era| era.promised <= time).unwrap_or(0);
        self.0[promised..].iter().take_while(|era| era.begun <= time).map(|era| &era.state).collect()
    }
}

pub struct State {
    pub model: Model,
    pub snapshot: Snapshot,
    /// Whether the operation that led here may be cut in the middle. Only writes and punches may.
    pub is_divisible: bool,
}

impl State {
    pub fn new(model: Model, is_divisible: bool) -> Self {
        Self { snapshot: model.snapshot(), model, is_divisible }
    }

    /// Whether `found` is part of the way from `before` to this state.
    pub fn is_approached_by(&self, before: &Self, found: &Snapshot) -> bool {
        let is_between = |((old, new), found): ((&Item, &Item), &Item)| {
            Item { content: old.content.clone(), ..found.clone() } == *old
                && is_mix(&old.content, &new.content, &found.content)
        };
        self.is_divisible
            && found.keys().eq(self.snapshot.keys())
            && before.snapshot.values().zip(self.snapshot.values()).zip(found.values()).all(is_between)
    }
}

/// Whether each page is the old or the new one, and the size is between theirs.
fn is_mix(old: &Content, new: &Content, found: &Content) -> bool {
    let page = |content: &Content, offset| {
        let mut page = content.read(offset, 4096);
        page.resize(4096, 0);
        page
    };
    let is_either = |offset| [page(old, offset), page(new, offset)].contains(&page(found, offset));
    found == old
        || (old.size()..=new.size()).contains(&found.size())
            && [old, new, found].into_iter().flat_map(Content::offsets).all(is_either)
}
