//! Files that are faulted in all over, as a large program's code is.
//!
//! Each fault that misses costs a positioning. Once those add up to a good part of what reading the
//! whole file would take, that is done instead. It can lose only the time of that one reading.

use crate::drive::Costs;

/// The misses must have cost this share of the whole. Faults that have come so far mostly go on.
const SHARE: f64 = 1.0 / 6.0;
const MOST_FILES: usize = 256;
/// Misses that lie further apart belong to different starts.
const PAUSE_S: f64 = 10.0;

struct File {
    object: u64,
    latest_s: f64,
    /// `None` once it has been read whole.
    missed_ms: Option<f64>,
}

/// The latest last.
#[derive(Default)]
pub(super) struct Dense(Vec<File>);

impl Dense {
    /// The file's record, and whether it is new.
    fn file(&mut self, object: u64, time_s: f64) -> (&mut File, bool) {
        let known = self.0.iter().rposition(|file| file.object == object).map(|index| self.0.remove(index));
        let known = known.filter(|file| (time_s - file.latest_s).abs() < PAUSE_S);
        self.0.drain(..self.0.len().saturating_sub(MOST_FILES - 1));
        let missed_ms = known.as_ref().map_or(Some(0.0), |file| file.missed_ms);
        (self.0.push_mut(File { object, latest_s: time_s, missed_ms }), known.is_none())
    }

    /// Notes a read of a file of `length` blocks, and returns whether to read all of it now. The way to
    /// a file is no sign of anything, so its first read does not count. Each later fault costs about a turn.
    pub fn note(&mut self, costs: &Costs, object: u64, length: u64, time_s: f64, is_fault: bool) -> bool {
        let (file, is_new) = self.file(object, time_s);
        if is_new || !is_fault {
            return false;
        }
        file.missed_ms = file.missed_ms.map(|missed_ms| missed_ms + costs.revolution_ms);
        file.missed_ms.take_if(|missed_ms| *missed_ms >= SHARE * costs.transfer_ms(length)).is_some()
    }
}
