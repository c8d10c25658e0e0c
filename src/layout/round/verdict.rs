//! Whether a tier's plan is worth carrying out.

use super::forecast::Forecast;
use serde::{Deserialize, Serialize};
use std::fmt;

/// A gain convinces if it is this share of the time, and this many standard errors from none.
const EVIDENCE: [(f64, f64); 2] = [(0.05, 2.0), (0.005, STANDARD_ERRORS)];
const STANDARD_ERRORS: f64 = 3.0;

/// The modelled time of a later part of the log, under a plan fitted to the part before it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prediction {
    pub accesses: u64,
    pub before_ms: f64,
    pub after_ms: f64,
    standard_error_ms: f64,
}

impl Prediction {
    pub(super) fn compare(before: &[Forecast], after: &[Forecast]) -> Self {
        let total = |forecasts: &[Forecast]| forecasts.iter().map(|one| one.service_ms).sum();
        let squares: f64 = before.iter().zip(after).map(|(a, b)| (a.service_ms - b.service_ms).powi(2)).sum();
        let (before_ms, after_ms): (f64, f64) = (total(before), total(after));
        let spread = squares - (before_ms - after_ms).powi(2) / before.len().max(1) as f64;
        Self { accesses: before.len() as u64, before_ms, after_ms, standard_error_ms: spread.max(0.0).sqrt() }
    }

    /// The share of the time that is saved; negative for a loss.
    pub fn gain(&self) -> f64 {
        if self.before_ms > 0.0 { 1.0 - self.after_ms / self.before_ms } else { 0.0 }
    }

    pub(super) fn saved_ms(&self) -> f64 {
        self.before_ms - self.after_ms
    }

    /// The time that is lost beyond what chance explains.
    pub(super) fn harm_ms(&self) -> f64 {
        (-self.saved_ms() - STANDARD_ERRORS * self.standard_error_ms).max(0.0)
    }

    pub(super) fn is_convincing(&self) -> bool {
        EVIDENCE.iter().any(|&(share, errors)| {
            self.gain() >= share && self.saved_ms() >= errors * self.standard_error_ms
        })
    }
}

impl fmt::Display for Prediction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { accesses, before_ms, after_ms, .. } = self;
        let change = -100.0 * self.gain();
        write!(
            formatter,
            "{change:+.1}% modelled time on {accesses} later accesses, {before_ms:.0} to {after_ms:.0} ms"
        )
    }
}

/// What a round decided for one tier.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// The tier is switched off, or there is no hot area.
    Off,
    /// The log is too short to test a plan on, or nothing in it recurs.
    TooLittleSeen,
    /// The plan is what is there already.
    Settled,
    /// The plan would not clearly save time.
    NoGain(Prediction),
    Gain(Prediction),
    /// The plan is applied as asked, although no gain is predicted.
    Forced(Option<Prediction>),
    /// Only blocks that were edited since a habit was learned move. They are judged on its latest run.
    Edits(Prediction),
}

impl Verdict {
    pub fn moves(&self) -> bool {
        matches!(self, Self::Gain(_) | Self::Forced(_) | Self::Edits(_))
    }

    pub fn prediction(&self) -> Option<Prediction> {
        match *self {
            Self::NoGain(prediction) | Self::Gain(prediction) | Self::Edits(prediction) => Some(prediction),
            Self::Forced(prediction) => prediction,
            Self::Off | Self::TooLittleSeen | Self::Settled => None,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => write!(formatter, "not planned"),
            Self::TooLittleSeen => write!(formatter, "too little has recurred yet to test a plan on"),
            Self::Settled => write!(formatter, "the plan is what is there already"),
            Self::NoGain(prediction) => write!(formatter, "no clear gain is predicted ({prediction})"),
            Self::Gain(prediction) => write!(formatter, "a gain is predicted ({prediction})"),
            Self::Edits(_) => write!(formatter, "a learned sequence has read edited blocks, which join it"),
            Self::Forced(Some(prediction)) => write!(formatter, "forced ({prediction})"),
            Self::Forced(None) => write!(formatter, "forced, with too little seen to predict a gain"),
        }
    }
}
