//! The access record, and text as users' systems save it.

mod access;
pub(crate) mod encoding;
#[cfg(test)]
mod tests;
mod write;

pub use access::{Access, Op};
pub use encoding::{NotText, decode_text, decode_text_lossy};
pub use write::write_csv;
