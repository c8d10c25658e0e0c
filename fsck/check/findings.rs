//! What is wrong, and the edits that put it right.

use annealfs::fs::Ino;
use annealfs::fs::tree::Key;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;

/// What repairing a problem costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    /// It is restored from another copy, or worked out from what is whole.
    Safe,
    /// Something is given up, guessed or renamed.
    Lossy,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub risk: Risk,
    pub text: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

/// The new value of each item that changes; `None` removes it.
pub type Edits = BTreeMap<Key, Option<Vec<u8>>>;

#[derive(Default)]
pub struct Findings {
    /// Each with the file that it is about, whose path is looked up later.
    pub problems: Vec<(Option<Ino>, Problem)>,
    pub edits: Edits,
    /// The files that get zeros in place of what they held.
    pub zeroed: BTreeSet<Ino>,
}

impl Findings {
    pub fn safe(&mut self, ino: impl Into<Option<Ino>>, text: impl Into<String>) {
        self.problems.push((ino.into(), Problem { risk: Risk::Safe, text: text.into() }));
    }

    pub fn lossy(&mut self, ino: impl Into<Option<Ino>>, text: impl Into<String>) {
        self.problems.push((ino.into(), Problem { risk: Risk::Lossy, text: text.into() }));
    }

    pub fn gone(&mut self, ino: Ino, bytes: Range<u64>, why: &str) {
        if !bytes.is_empty() {
            self.zeroed.insert(ino);
            let (first, last) = (bytes.start, bytes.end - 1);
            self.lossy(ino, format!("bytes {first} to {last} are gone ({why}); a repair leaves zeros"));
        }
    }

    pub fn put(&mut self, key: Key, value: &[u8]) {
        self.edits.insert(key, Some(value.to_vec()));
    }

    pub fn remove(&mut self, key: Key) {
        self.edits.insert(key, None);
    }
}
