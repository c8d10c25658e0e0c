//! One request to a disk.

use serde::{Deserialize, Serialize};

/// The direction of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Op {
    Read,
    Write,
}

/// One request, in the addresses of whoever issued it: before any rearrangement is applied.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Access {
    pub time_s: f64,
    pub op: Op,
    /// In bytes.
    pub offset: u64,
    /// In bytes.
    pub size: u32,
    /// Equal for requests of one process, and 0 where that is not known.
    pub stream: u32,
}

impl Access {
    /// The first byte after the request.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(u64::from(self.size))
    }
}
