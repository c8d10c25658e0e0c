//! Habits in terms of this filesystem's names.

use super::Ino;
use std::ops::Range;

/// What a program asked of the filesystem.
pub enum Demand<'a> {
    Lookup { directory: Ino, name: &'a [u8], found: Option<Ino> },
    Attributes(Ino),
    Listing(Ino),
    Link(Ino),
    Read { file: Ino, bytes: Range<u64> },
}
