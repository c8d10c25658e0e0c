//! The formats in which tracers and public collections hold accesses.

mod biosnoop;
mod blktrace;
mod collect;
mod error;
mod number;
mod read;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod words;

use crate::trace::{Access, Op};

pub use collect::{Pacing, Trace};
pub use error::Error;
pub use read::{ReadOptions, read};
