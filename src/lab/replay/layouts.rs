//! The layouts that a replay compares, by name.

use crate::lab::baselines::Algorithm;

/// A way of deciding where data lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// The disk as traced.
    None,
    /// What a mount would do.
    Auto,
    /// A permutation of cylinders.
    Cylinders(Algorithm),
    /// Akyürek and Salem's hot area, filled from exact or from bounded counters.
    Hot { organ_pipe: bool, bounded: bool },
}

impl Layout {
    pub fn all() -> impl Iterator<Item = Self> {
        let hot = |bounded| [false, true].map(|organ_pipe| Self::Hot { organ_pipe, bounded });
        [Self::None, Self::Auto]
            .into_iter()
            .chain(Algorithm::ALL.map(Self::Cylinders))
            .chain(hot(false))
            .chain(hot(true))
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|layout| layout.name() == name)
    }

    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// One line for `--help`.
    pub fn summary(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::None => ("none", "The disk as traced"),
            Self::Auto => (
                "auto",
                "What a mount would do: habits, cylinders and reading ahead, each where a gain is predicted",
            ),
            Self::Cylinders(algorithm) => (algorithm.name(), algorithm.summary()),
            Self::Hot { organ_pipe, bounded } => match (organ_pipe, bounded) {
                (false, false) => {
                    ("hot-serial", "Akyürek and Salem: the busiest blocks in a hot area, in order of address")
                }
                (true, false) => ("hot-organ-pipe", "Akyürek and Salem: the hot area as an organ pipe"),
                (false, true) => ("hot-serial-bounded", "hot-serial, with a bounded number of counters"),
                (true, true) => {
                    ("hot-organ-pipe-bounded", "hot-organ-pipe, with a bounded number of counters")
                }
            },
        }
    }

    pub(super) fn has_hot_area(self) -> bool {
        matches!(self, Self::Auto | Self::Hot { .. })
    }
}

/// How large the hot area is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HotSize {
    Bytes(u64),
    /// Of the traced disk.
    Share(f64),
}

impl HotSize {
    pub(super) fn bytes(self, disk_bytes: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Share(share) => (disk_bytes as f64 * share) as u64,
        }
    }
}
