//! The free runs that are set aside, each for one purpose. They hold nothing: when space is wanted
//! and all that is free lies in windows, they are closed.

use super::search::TRACK_BLOCKS;
use crate::address::{Block, Span};

/// Enough for the streams of a busy server. Zones are counted apart, since one file has many.
pub(super) const MOST_WINDOWS: usize = 72;
const MOST_ZONES: usize = 1024;
/// A large file has stopped growing once every window could have had two turns.
const STALE_TAKES: u64 = 2 * MOST_WINDOWS as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Nodes,
    Mirrors,
    SmallFiles,
    /// What a round lays down anew. Its size is known, so it keeps no window.
    Moved,
    /// The growth of the file with this inode number, to this many blocks.
    LargeFile {
        ino: u64,
        blocks: u64,
    },
    /// A large file that is being written from its end. It fills its window from the end too.
    Backwards {
        ino: u64,
    },
    /// The holes in one stretch of a file whose size is known: `blocks` from the file's block `first` on.
    Zone {
        ino: u64,
        first: u64,
        blocks: u64,
    },
}

impl Purpose {
    pub(super) fn shares_window_with(self, other: Self) -> bool {
        match (self, other) {
            (Self::LargeFile { ino, .. }, Self::LargeFile { ino: other, .. }) => ino == other,
            (Self::Zone { ino, first, .. }, Self::Zone { ino: other, first: same, .. }) => {
                (ino, first) == (other, same)
            }
            _ => self == other,
        }
    }

    /// Whether it is a file's that may yet turn out to be a small one.
    pub(super) fn is_undecided(self) -> bool {
        matches!(self, Self::LargeFile { blocks, .. } if blocks <= TRACK_BLOCKS)
    }

    fn is_zone(self) -> bool {
        matches!(self, Self::Zone { .. })
    }
}

pub(super) struct Window {
    pub owner: Purpose,
    /// Known to be free, and within one group.
    pub span: Span,
    /// Others also stay out of what follows up to here, where the owner will go on if it is free.
    pub reach: Block,
    /// The number of the last take from it.
    pub used: u64,
}

impl Window {
    pub fn territory(&self) -> Span {
        Span::between(self.span.start, self.reach.max(self.span.end()))
    }
}

/// The least recently opened first.
#[derive(Default)]
pub(super) struct Windows(pub Vec<Window>);

impl Windows {
    pub fn position(&self, wanted: impl Fn(&Window) -> bool) -> Option<usize> {
        self.0.iter().rposition(wanted)
    }

    /// Closes those that `is_closed` picks, and returns what they had kept.
    pub fn close(&mut self, is_closed: impl Fn(&Window) -> bool) -> Vec<Span> {
        let closed = self.0.extract_if(.., |window| is_closed(window));
        closed.map(|window| window.territory()).filter(|kept| !kept.is_empty()).collect()
    }

    /// Leaves room for one more window, and returns what was given up. A file that has stopped growing
    /// loses its territory, and while space is scarce its window too.
    pub fn prune(&mut self, takes: u64, is_tight: bool) -> Vec<Span> {
        let is_stale = |window: &Window| {
            let is_file = matches!(window.owner, Purpose::LargeFile { .. } | Purpose::Backwards { .. });
            (is_file && window.used + STALE_TAKES < takes) || (is_tight && window.owner.is_zone())
        };
        let mut freed =
            self.close(|it| (it.territory().is_empty() && !it.owner.is_zone()) || (is_tight && is_stale(it)));
        for window in self.0.iter_mut().filter(|it| it.reach > it.span.end() && (is_tight || is_stale(it))) {
            freed.push(Span::between(window.span.end(), std::mem::take(&mut window.reach)));
        }
        for (is_zone, most) in [(false, MOST_WINDOWS), (true, MOST_ZONES)] {
            let excess =
                self.0.iter().filter(|it| it.owner.is_zone() == is_zone).count().saturating_sub(most - 1);
            let oldest = self.0.extract_if(.., |it| it.owner.is_zone() == is_zone).take(excess);
            freed.extend(oldest.map(|window| window.territory()).filter(|kept| !kept.is_empty()));
        }
        freed
    }

    /// The blocks that are kept from others beyond the windows themselves.
    pub fn reached_blocks(&self) -> u64 {
        self.0.iter().map(|window| window.territory().len - window.span.len).sum()
    }
}
