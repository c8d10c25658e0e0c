//! Whether a tier's plan is worth carrying out.

use super::forecast::Forecast;
use serde::{Deserialize, Serialize};
use std::fmt;

/// A gain convinces if it is this share of the time, and this many standard errors from none.
const LEAST_GAIN: f64 = 0.005;
const STANDARD_ERRORS: f64 = 3.0;

/// The modelled time of some accesses, without a plan and with it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Prediction {
    pub accesses: u64,
    pub before_ms: f64,
    pub after_ms: f64,
    standard_error_ms: f64,
}

impl Prediction {
    pub(super) fn compare(
        before: impl Iterator<Item = Forecast>,
        after: impl Iterator<Item = Forecast>,
    ) -> Self {
        let (mut prediction, mut squares) = (Self::default(), 0.0);
        for (before, after) in before.zip(after) {
            prediction.add(1, before.service_ms, after.service_ms);
            squares += (before.service_ms - after.service_ms).powi(2);
        }
        let spread = squares - prediction.saved_ms().powi(2) / prediction.accesses.max(1) as f64;
        Self { standard_error_ms: spread.max(0.0).sqrt(), ..prediction }
    }

    pub(super) fn add(&mut self, accesses: u64, before_ms: f64, after_ms: f64) {
        self.accesses += accesses;
        self.before_ms += before_ms;
        self.after_ms += after_ms;
    }

    /// The share of the time that is saved; negative for a loss.
    pub fn gain(&self) -> f64 {
        if self.before_ms > 0.0 { 1.0 - self.after_ms / self.before_ms } else { 0.0 }
    }

    pub(super) fn saved_ms(&self) -> f64 {
        self.before_ms - self.after_ms
    }

    pub(super) fn is_convincing(&self) -> bool {
        self.gain() >= LEAST_GAIN && self.saved_ms() >= STANDARD_ERRORS * self.standard_error_ms
    }
}

impl fmt::Display for Prediction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { accesses, before_ms, after_ms, .. } = self;
        let change = -100.0 * self.gain();
        write!(
            formatter,
            "{change:+.1}% modelled time on {accesses} accesses, {before_ms:.0} to {after_ms:.0} ms"
        )
    }
}

/// What a round decided for one tier.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// The tier is switched off, or there is no hot area.
    Off,
    /// Too little has been read to plan from.
    TooLittleSeen,
    /// The plan is what is there already.
    Settled,
    /// The plan would not clearly save time.
    NoGain(Prediction),
    Gain(Prediction),
    /// The plan is applied as asked, although no gain is predicted.
    Forced(Option<Prediction>),
    /// Only copies that no habit needs any more are given up.
    Edits(Prediction),
    /// The plan would save less time than its moves take.
    Unprofitable(Prediction),
}

impl Verdict {
    pub fn moves(&self) -> bool {
        matches!(self, Self::Gain(_) | Self::Forced(_) | Self::Edits(_))
    }

    /// One verdict for the two disks of a mirror: that of the disk which moves, or the sum of both.
    pub fn beside(self, other: Self) -> Self {
        match (self, other) {
            (Self::Gain(mut sum), Self::Gain(other)) => {
                sum.add(other.accesses, other.before_ms, other.after_ms);
                Self::Gain(sum)
            }
            (Self::TooLittleSeen, _) => other,
            _ if other.moves() && !self.moves() => other,
            _ => self,
        }
    }

    pub fn prediction(&self) -> Option<Prediction> {
        match *self {
            Self::NoGain(prediction)
            | Self::Gain(prediction)
            | Self::Edits(prediction)
            | Self::Unprofitable(prediction) => Some(prediction),
            Self::Forced(prediction) => prediction,
            Self::Off | Self::TooLittleSeen | Self::Settled => None,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => write!(formatter, "not planned"),
            Self::TooLittleSeen => write!(formatter, "too little has been read yet to plan from"),
            Self::Settled => write!(formatter, "the plan is what is there already"),
            Self::NoGain(prediction) => write!(formatter, "no clear gain is predicted ({prediction})"),
            Self::Gain(prediction) => write!(formatter, "a gain is predicted ({prediction})"),
            Self::Unprofitable(prediction) => {
                write!(formatter, "the gain would not repay the moves ({prediction})")
            }
            Self::Edits(_) => write!(formatter, "copies that no habit needs are given up"),
            Self::Forced(Some(prediction)) => write!(formatter, "forced ({prediction})"),
            Self::Forced(None) => write!(formatter, "forced, with too little seen to predict a gain"),
        }
    }
}
