//! What the adapter keeps on the volume between rounds. Losing it loses speed only.

use super::Report;
use crate::address::{Block, Slot, Span};
use crate::layout::{HotRun, HotTable};
use crate::volume::{Result, Volume};
use bincode::config::{Config, standard};
use serde::{Deserialize, Serialize};

/// Changes whenever the encoding does, and makes older records count as lost.
const VERSION: u8 = 2;
const ENCODING_LIMIT_BYTES: usize = 64 << 20;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Memory {
    pub last_round: Option<Report>,
    pub last_move: Option<Report>,
    pub last_scrub: Option<crate::scrub::Outcome>,
    pub unfinished: Option<Plan>,
}

/// A round that is being carried out. The volume itself keeps its exchanges.
#[derive(Serialize, Deserialize)]
pub(super) struct Plan {
    pub report: Report,
    /// The home, length, slot and chain of each run of the hot table to be reached.
    runs: Option<Vec<(u64, u32, u32, u32)>>,
}

impl Plan {
    pub fn new(report: Report, table: &HotTable) -> Self {
        let store = |run: &HotRun| (run.home.start.0, run.home.len as u32, run.slot.0 as u32, run.chain);
        Self { report, runs: report.hot.moves().then(|| table.runs().iter().map(store).collect()) }
    }

    /// The hot table to be reached, if there is one and it names blocks of `usable` only.
    pub fn table(&self, usable: Span) -> Option<HotTable> {
        let load = |&(home, len, slot, chain): &(u64, u32, u32, u32)| {
            let home = Span::new(Block(home), len.into());
            usable.encloses(home).then_some(HotRun { home, slot: Slot(slot.into()), chain })
        };
        HotTable::new(self.runs.as_ref()?.iter().map(load).collect::<Option<_>>()?)
    }
}

fn encoding() -> impl Config {
    standard().with_limit::<ENCODING_LIMIT_BYTES>()
}

impl Memory {
    pub fn load(volume: &Volume) -> Self {
        let record = volume.learned();
        let decode = |bytes| bincode::serde::decode_from_slice(bytes, encoding()).ok();
        record.strip_prefix(&[VERSION]).and_then(decode).map_or_else(Self::default, |(memory, _)| memory)
    }

    /// A hot table that is too large for the record is left out: after a stop, the next round plans it anew.
    pub fn store(&mut self, volume: &Volume) -> Result<()> {
        let bytes =
            bincode::serde::encode_to_vec((VERSION, &*self), encoding()).map_err(std::io::Error::other)?;
        let too_large = bytes.len() > volume.learned_capacity();
        if too_large && self.unfinished.as_mut().and_then(|plan| plan.runs.take()).is_some() {
            return self.store(volume);
        }
        volume.store_learned(&bytes)
    }
}
