//! Traces through `layout` and `drive` in virtual time.
//!
//! A [`Replay`] plans a [`Layout`] for each period from the periods before it, plays the period's
//! requests through the cache, the placement and the queue onto a drive model, and gives a [`Score`].

mod cache;
mod disk;
mod experiment;
mod generate;
mod idle;
mod layouts;
mod mirror;
mod moves;
mod on_file;
mod periods;
mod plan;

mod router;
mod score;
mod simulate;
mod successors;

pub use cache::{Cache, Eviction};
pub use disk::Disk;
pub use experiment::{Replay, Run, Settings};
pub use generate::generate;
pub use idle::IdleMove;
pub use layouts::{HotSize, Layout};
pub use mirror::MirrorScore;
pub use moves::Moves;
pub use on_file::{FileTiming, ScratchFile};
pub use periods::Periods;
pub use plan::{Plan, Stage};
pub use score::Score;
pub use simulate::Outcome;

/// Why a trace cannot be replayed as asked.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there are no requests to replay")]
    Empty,
    #[error("the cylinder size must be a multiple of 4K, from 4K to 1T")]
    CylinderSize,
    #[error("that makes too many cylinders; use a cylinder size of {least_bytes} or more")]
    TooManyCylinders { least_bytes: u64 },
    #[error("that makes more than {0} periods; use fewer or longer ones")]
    TooManyPeriods(usize),
    #[error("the trace has only one period, so there is nothing to learn from; use more or shorter ones")]
    OnePeriod,
    #[error(
        "the requests touch more than 2^32 cylinders in all; use a larger --cylinder-size, or a part of the trace"
    )]
    TooManyPieces,
    #[error("a cache of over 16G is not modelled for a trace that could fill it")]
    CacheTooLarge,
}
