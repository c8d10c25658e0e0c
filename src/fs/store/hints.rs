//! The leaves that this thread has lately descended to. An operation comes back to the same few
//! many times, and so does the next.

use crate::fs::tree::{Key, Reach};
use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const KEPT: usize = 8;

/// Stands for one tree between two changes to its interior nodes. No two are equal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape(u64);

struct Hints {
    shape: Shape,
    /// Those in use tend to the front.
    leaves: [Option<Reach>; KEPT],
}

thread_local! {
    static HINTS: RefCell<Hints> = const { RefCell::new(Hints { shape: Shape(0), leaves: [None; KEPT] }) };
}

impl Shape {
    pub fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Relaxed))
    }

    pub fn recall(self, key: Key) -> Option<Reach> {
        HINTS.with_borrow_mut(|hints| {
            let leaves = (hints.shape == self).then_some(&mut hints.leaves)?;
            let index = leaves.iter().position(|reach| reach.is_some_and(|reach| reach.covers(key)))?;
            leaves.swap(index, index / 2);
            leaves[index / 2]
        })
    }

    pub fn remember(self, reach: Reach) {
        HINTS.with_borrow_mut(|hints| {
            if hints.shape != self {
                *hints = Hints { shape: self, leaves: [None; KEPT] };
            }
            hints.leaves.rotate_right(1);
            hints.leaves[0] = Some(reach);
        });
    }
}
