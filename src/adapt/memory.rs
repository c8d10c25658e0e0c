//! What the adapter keeps on the volume between mounts. Losing it loses speed only.

use super::{Adapter, Report};
use crate::learn::Library;
use crate::volume::Result;
use bincode::config::{Config, standard};
use parking_lot::{MappedMutexGuard, MutexGuard};
use serde::{Deserialize, Serialize};

/// Changes whenever the encoding does, and makes older records count as lost.
const VERSION: u8 = 2;
const ENCODING_LIMIT_BYTES: usize = 32 << 20;
/// Room for everything but the habits.
const REPORT_BYTES: usize = 2048;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Memory {
    pub library: Library,
    pub last_round: Option<Report>,
    pub last_move: Option<Report>,
    pub last_scrub: Option<crate::scrub::Outcome>,
    /// A round that is being carried out. The volume itself keeps its exchanges.
    pub unfinished: Option<Report>,
    /// Whether the habits differ from those on the volume.
    #[serde(skip)]
    pub has_news: bool,
}

fn encoding() -> impl Config {
    standard().with_limit::<ENCODING_LIMIT_BYTES>()
}

impl Adapter {
    /// It is read from the volume when first asked for.
    pub(super) fn memory(&self) -> MappedMutexGuard<'_, Memory> {
        let load = || {
            let record = self.volume.learned();
            let decode = |bytes| bincode::serde::decode_from_slice(bytes, encoding()).ok();
            record
                .strip_prefix(&[VERSION])
                .and_then(decode)
                .map_or_else(Memory::default, |(memory, _)| memory)
        };
        MutexGuard::map(self.memory.lock(), |memory| memory.get_or_insert_with(load))
    }

    /// How many bytes the habits may take on the volume.
    pub(super) fn habit_room_bytes(&self) -> usize {
        self.volume.learned_capacity() - REPORT_BYTES
    }

    /// Changes the memory, and stores it. The caller has the turn.
    pub(super) fn remember(&self, change: impl FnOnce(&mut Memory)) -> Result<()> {
        let (room_bytes, mut memory) = (self.habit_room_bytes(), self.memory());
        change(&mut memory);
        memory.library.fit(self.now_s(), room_bytes);
        memory.has_news = false;
        let bytes =
            bincode::serde::encode_to_vec((VERSION, &*memory), encoding()).map_err(std::io::Error::other)?;
        drop(memory);
        self.volume.store_learned(&bytes)
    }
}
