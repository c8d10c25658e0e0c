//! What the adapter keeps on the volume between mounts. Losing it loses speed only.

use super::{Report, now_s};
use crate::learn::{Glances, Habit, Library, Step, Timing};
use crate::volume::{Result, Volume};
use bincode::config::{Config, standard};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Changes whenever the encoding of the habits does. Version 2 knew neither users nor histories.
const VERSION: u8 = 3;
const ENCODING_LIMIT_BYTES: usize = 32 << 20;
/// Room for everything but the habits.
const REPORT_BYTES: usize = 2048;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Memory {
    #[serde(skip)]
    pub library: Library,
    #[serde(skip)]
    pub glances: Glances,
    pub last_round: Option<Report>,
    pub last_move: Option<Report>,
    pub last_scrub: Option<crate::scrub::Outcome>,
    /// A round that is being carried out. The volume itself keeps its exchanges.
    pub unfinished: Option<Report>,
    #[serde(skip)]
    has_news: bool,
    /// How many flushes there had been when the hot area was last found as it should be.
    #[serde(skip)]
    pub planned_at: Option<u64>,
}

/// What version 2 did not keep of a habit: its user, whether it is a scan, and its times.
type Marks = (Option<u32>, bool, Timing);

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
        let marks: Vec<Marks> =
            habits.iter().chain(histories).map(|it| (it.user, it.is_scan, it.timing)).collect();
        bincode::serde::encode_to_vec((VERSION, habits, histories, marks, &self.glances, self), encoding())
            .map_err(std::io::Error::other)
    }

    fn decode(record: &[u8]) -> Option<Self> {
        let (&version, mut bytes) = record.split_first().filter(|it| (2..=VERSION).contains(it.0))?;
        let (mut habits, mut histories): (Vec<Habit>, Vec<Habit>) = (take(&mut bytes)?, Vec::new());
        let mut glances = Glances::default();
        if version > 2 {
            histories = take(&mut bytes)?;
            let marks: Vec<Marks> = take(&mut bytes)?;
            for (habit, marks) in habits.iter_mut().chain(&mut histories).zip(marks) {
                (habit.user, habit.is_scan, habit.timing) = marks;
            }
            glances = take(&mut bytes).unwrap_or_default();
        }
        Some(Self { library: Library { habits, histories }, glances, ..take(&mut bytes).unwrap_or_default() })
    }
}

/// Owns the memory of one volume.
pub(super) struct Keeper {
    volume: Arc<Volume>,
    /// Held while the habits are being changed. It is taken after the turn, and before `memory`.
    changing: Mutex<()>,
    memory: Mutex<Option<Memory>>,
}

/// The right to change the habits. That is done on a copy, so programs that start meanwhile do not wait.
pub(super) struct LibraryChange<'a> {
    keeper: &'a Keeper,
    _alone: MutexGuard<'a, ()>,
}

impl LibraryChange<'_> {
    pub fn copy(&self) -> Library {
        self.keeper.memory().library.clone()
    }

    pub fn learn_glances(&self, glances: Vec<Vec<Step>>) {
        let mut known = self.keeper.memory().glances.clone();
        known.learn(glances);
        let mut memory = self.keeper.memory();
        (memory.glances, memory.has_news) = (known, true);
    }

    pub fn keep(self, library: Library) {
        let mut memory = self.keeper.memory();
        if memory.library != library {
            (memory.library, memory.has_news) = (library, true);
        }
    }
}

impl Keeper {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, changing: Mutex::default(), memory: Mutex::default() }
    }

    /// It is read from the volume when first asked for.
    pub fn memory(&self) -> MappedMutexGuard<'_, Memory> {
        let load = || Memory::decode(&self.volume.learned()).unwrap_or_default();
        MutexGuard::map(self.memory.lock(), |memory| memory.get_or_insert_with(load))
    }

    /// Whether the habits differ from those on the volume. This reads nothing.
    pub fn has_news(&self) -> bool {
        self.memory.lock().as_ref().is_some_and(|memory| memory.has_news)
    }

    /// How many bytes the habits may take on the volume.
    pub fn habit_room_bytes(&self) -> usize {
        self.volume.learned_capacity() - REPORT_BYTES
    }

    /// Changes the memory, and stores it. The caller has the turn.
    pub fn remember(&self, change: impl FnOnce(&mut Memory)) -> Result<()> {
        let (room_bytes, mut memory) = (self.habit_room_bytes(), self.memory());
        change(&mut memory);
        memory.library.fit(now_s(&self.volume), room_bytes);
        memory.has_news = false;
        let mut bytes = memory.encode()?;
        while bytes.len() > room_bytes + REPORT_BYTES && memory.glances.shrink() {
            bytes = memory.encode()?;
        }
        drop(memory);
        self.volume.store_learned(&bytes)
    }

    pub fn change_library(&self) -> LibraryChange<'_> {
        LibraryChange { keeper: self, _alone: self.changing.lock() }
    }

    pub fn try_change_library(&self) -> Option<LibraryChange<'_>> {
        Some(LibraryChange { keeper: self, _alone: self.changing.try_lock()? })
    }

    /// Runs `work` on a copy of the habits, which then replaces them unless that fails or `keeps` is unset.
    pub fn with_library<T, E>(
        &self,
        keeps: bool,
        work: impl FnOnce(&mut Library) -> Result<T, E>,
    ) -> Result<T, E> {
        let change = self.change_library();
        let mut library = change.copy();
        let result = work(&mut library)?;
        if keeps {
            change.keep(library);
        }
        Ok(result)
    }
}
