//! Cuts a trace into the part that is only learned from and the periods that are scored.

use super::Error;
use crate::trace::Access;
use std::ops::Range;
use std::time::Duration;

const MOST_PERIODS: usize = 1000;

/// How often a layout is planned anew.
#[derive(Clone, Copy, Debug, Default)]
pub enum Periods {
    /// Once, after the warm-up.
    #[default]
    Once,
    /// The trace has this many periods, of equally many requests.
    Count(usize),
    /// Each period lasts this long. Those without a request are passed over.
    Every(Duration),
}

impl Periods {
    /// The scored periods, as ranges of requests. Unless its share is given, the warm-up is the
    /// first period, or the first half.
    pub(super) fn scored(self, accesses: &[Access], warmup: Option<f64>) -> Result<Vec<Range<usize>>, Error> {
        let total = accesses.len();
        let mut cuts: Vec<usize> = match self {
            Self::Once => Vec::new(),
            Self::Count(count) if count > MOST_PERIODS => return Err(Error::TooManyPeriods(MOST_PERIODS)),
            Self::Count(count) => (1..count).map(|period| period * total / count).collect(),
            Self::Every(length) => {
                let period = |index: usize| {
                    ((accesses[index].time_s - accesses[0].time_s) / length.as_secs_f64()).floor()
                };
                (1..total).filter(|&index| period(index) != period(index - 1)).take(MOST_PERIODS).collect()
            }
        };
        if cuts.len() >= MOST_PERIODS {
            return Err(Error::TooManyPeriods(MOST_PERIODS));
        }
        let first = match (warmup, self) {
            (Some(share), _) => ((share * total as f64) as usize).min(total - 1),
            (None, Self::Once) => total / 2,
            (None, _) => *cuts.first().ok_or(Error::OnePeriod)?,
        };
        cuts.retain(|&cut| cut > first);
        cuts.dedup();
        let starts = [first].into_iter().chain(cuts.clone());
        Ok(starts.zip(cuts.into_iter().chain([total])).map(|(start, end)| start..end).collect())
    }
}
