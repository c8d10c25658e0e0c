//! The access record, and the trace formats that hold it.

mod access;
mod biosnoop;
mod blktrace;
mod collect;
mod encoding;
mod error;
mod number;
mod read;
mod table;
mod text;
mod words;
mod write;

pub use access::{Access, Op};
pub use collect::{Pacing, Trace};
pub use encoding::{decode_text, decode_text_lossy};
pub use error::Error;
pub use read::{ReadOptions, read};
pub use write::write_csv;

#[cfg(test)]
mod tests;
