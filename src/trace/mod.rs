//! The access record, and the trace formats that hold it.

mod access;

pub use access::{Access, Op};
