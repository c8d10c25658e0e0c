//! What the adapter keeps on the volume between mounts. Losing it loses speed only.

use super::{Adapter, Report};
use crate::learn::{Habit, Library};
use crate::volume::Result;
use bincode::config::{Config, standard};
use parking_lot::{MappedMutexGuard, MutexGuard};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Changes whenever the encoding of the habits does. Version 2 knew neither users nor histories.
const VERSION: u8 = 3;
const ENCODING_LIMIT_BYTES: usize = 32 << 20;
/// Room for everything but the habits.
const REPORT_BYTES: usize = 2048;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Memory {
    #[serde(skip)]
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

fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (value, length) = bincode::serde::decode_from_slice(bytes, encoding()).ok()?;
    *bytes = &bytes[length..];
    Some(value)
}

impl Memory {
    /// The habits come first, so that they outlast a change in how the rest is encoded.
    fn encode(&self) -> std::io::Result<Vec<u8>> {
        let Library { habits, histories } = &self.library;
        let users: Vec<Option<u32>> = habits.iter().chain(histories).map(|habit| habit.user).collect();
        bincode::serde::encode_to_vec((VERSION, habits, histories, users, self), encoding())
            .map_err(std::io::Error::other)
    }

    fn decode(record: &[u8]) -> Option<Self> {
        let (&version, mut bytes) = record.split_first().filter(|it| (2..=VERSION).contains(it.0))?;
        let (mut habits, mut histories): (Vec<Habit>, Vec<Habit>) = (take(&mut bytes)?, Vec::new());
        if version > 2 {
            histories = take(&mut bytes)?;
            let users: Vec<Option<u32>> = take(&mut bytes)?;
            habits.iter_mut().chain(&mut histories).zip(users).for_each(|(habit, user)| habit.user = user);
        }
        Some(Self { library: Library { habits, histories }, ..take(&mut bytes).unwrap_or_default() })
    }
}

impl Adapter {
    /// It is read from the volume when first asked for.
    pub(super) fn memory(&self) -> MappedMutexGuard<'_, Memory> {
        let load = || Memory::decode(&self.volume.learned()).unwrap_or_default();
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
        let bytes = memory.encode()?;
        drop(memory);
        self.volume.store_learned(&bytes)
    }
}
