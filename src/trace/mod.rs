//! The access record, and the trace formats that hold it.

mod access;
mod blktrace;
mod collect;
mod error;
mod number;
mod read;
mod table;
mod text;
mod words;
mod write;

pub use access::{Access, Op};
pub use collect::{Pacing, Trace};
pub use error::Error;
pub use read::{ReadOptions, read};
pub use write::write_csv;

#[cfg(test)]
mod tests;
