//! The names of the queue policies.

use clap::ValueEnum;
use std::fmt;
use std::str::FromStr;

/// Which waiting request the drive gets next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Policy {
    /// First come, first served
    Fcfs,
    /// Shortest seek first
    #[value(alias = "sstf")]
    Ssf,
    /// Sweep from edge to edge and back
    Scan,
    /// Sweep inwards to the edge, then start again from the other
    Cscan,
    /// Sweep, and turn at the last request
    Look,
    /// Sweep inwards to the last request, then start again from the first
    Clook,
    /// LOOK that also serves a small window behind the head
    Wscan,
    /// Shortest time first, rotation included
    Stf,
    /// STF within one third of the disk at a time
    Gstf,
    /// STF that favours a request the longer it has waited
    Wstf,
}

impl Policy {
    pub fn all() -> &'static [Policy] {
        Self::value_variants()
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        <Self as ValueEnum>::from_str(name, true).map_err(|_| {
            let names: Vec<_> = Self::all().iter().map(Policy::to_string).collect();
            format!("`{name}` is not a scheduler; choose from {}", names.join(", "))
        })
    }
}
