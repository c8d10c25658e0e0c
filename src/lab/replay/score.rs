//! The figures of one run. The names of the fields are the keys of `annealfs replay --json`.

use super::simulate::{Dispatch, Totals};
use super::{Cache, Moves, Outcome, Plan};
use crate::trace::Access;
use clap::ValueEnum;
use serde::Serialize;

/// Means are over the scored requests, and every time is modelled.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Score {
    pub name: &'static str,
    pub hot_bytes: Option<u64>,
    pub scheduler: String,
    pub idle: String,
    pub cache: String,
    /// In cylinders of the drive.
    pub mean_seek_distance: f64,
    pub mean_seek_ms: f64,
    pub mean_rotation_ms: f64,
    pub mean_transfer_ms: f64,
    pub mean_service_ms: f64,
    /// The part of the service time that went on reads ahead, and on reads that brought their neighbours.
    pub mean_read_ahead_ms: f64,
    /// The drive writing out its own cache between requests. No part of the service time.
    pub mean_background_ms: f64,
    pub mean_response_ms: f64,
    pub worst_response_ms: f64,
    /// The share of the service time in which data passed under the head, as Huang and Chiueh count it.
    pub utilisation: f64,
    pub split_requests: u64,
    /// Requests served whole from the host's cache or from what was read ahead.
    pub hits: u64,
    /// The change in mean service time against `none` with the same scheduler, idle move and cache.
    pub service_change: f64,
    /// The change that is left if nothing moves: for `auto`, that of reading around.
    pub unmoved_change: f64,
    pub moves: Moves,
    /// After how many requests, and how long at the trace's pace, what the moves save equals their cost.
    pub payback_requests: Option<f64>,
    pub payback_s: Option<f64>,
    pub decision: Option<String>,
}

fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

impl Score {
    pub(super) fn new(
        plan: &Plan,
        dispatch: Dispatch,
        cache: Option<Cache>,
        totals: &Totals,
        outcomes: &[Outcome],
    ) -> Self {
        let requests = outcomes.len() as f64;
        let responses_ms = || outcomes.iter().map(|outcome| f64::from(outcome.response_ms));
        let describe = |cache: Cache| {
            let ahead = if cache.read_ahead { "+ahead" } else { "" };
            format!("{}{ahead} {}", name_of(&cache.eviction), indicatif::HumanBytes(cache.bytes))
        };
        Self {
            name: plan.layout.name(),
            hot_bytes: plan.hot_bytes,
            scheduler: name_of(&dispatch.scheduler),
            idle: name_of(&dispatch.idle),
            cache: cache.map_or_else(|| "none".into(), describe),
            mean_seek_distance: totals.seek_distance / requests,
            mean_seek_ms: totals.seek_ms / requests,
            mean_rotation_ms: totals.rotation_ms / requests,
            mean_transfer_ms: totals.transfer_ms / requests,
            mean_service_ms: totals.service_ms / requests,
            mean_read_ahead_ms: totals.read_ahead_ms / requests,
            mean_background_ms: totals.background_ms / requests,
            mean_response_ms: responses_ms().sum::<f64>() / requests,
            worst_response_ms: responses_ms().fold(0.0, f64::max),
            utilisation: if totals.service_ms > 0.0 { totals.transfer_ms / totals.service_ms } else { 0.0 },
            split_requests: totals.split_requests,
            hits: totals.hits,
            service_change: 0.0,
            unmoved_change: 0.0,
            moves: plan.moves,
            payback_requests: None,
            payback_s: None,
            decision: plan.decision.clone(),
        }
    }

    /// With the gain and the payback filled in. `unmoved` is the same run with nothing moved, where
    /// that differs from `baseline`.
    pub(super) fn against(mut self, baseline: &Self, unmoved: Option<&Self>, scored: &[Access]) -> Self {
        let unmoved_ms = unmoved.unwrap_or(baseline).mean_service_ms;
        let saved_ms = unmoved_ms - self.mean_service_ms;
        if baseline.mean_service_ms > 0.0 {
            self.service_change = self.mean_service_ms / baseline.mean_service_ms - 1.0;
            self.unmoved_change = unmoved_ms / baseline.mean_service_ms - 1.0;
        }
        if saved_ms > 0.0 {
            let requests = self.moves.drive_s * 1000.0 / saved_ms;
            let duration_s = scored[scored.len() - 1].time_s - scored[0].time_s;
            self.payback_requests = Some(requests.ceil());
            self.payback_s = Some(requests / scored.len() as f64 * duration_s);
        }
        self
    }

    /// The name, with each setting in which `all` differ.
    pub fn label(&self, all: &[Self]) -> String {
        let mut words = vec![self.name.to_owned()];
        if let Some(bytes) = self.hot_bytes
            && all.iter().any(|other| other.name == self.name && other.hot_bytes != self.hot_bytes)
        {
            words.push(indicatif::HumanBytes(bytes).to_string());
        }
        let settings = |score: &Self| {
            [score.scheduler.clone(), format!("idle {}", score.idle), format!("cache {}", score.cache)]
        };
        for (index, own) in settings(self).into_iter().enumerate() {
            if all.iter().any(|other| settings(other)[index] != own) {
                words.push(own);
            }
        }
        words.join(", ")
    }

    /// The result in one sentence.
    pub fn verdict(&self) -> String {
        let before_ms = self.mean_service_ms / (1.0 + self.service_change);
        let (name, percent) = (self.name, self.service_change.abs() * 100.0);
        let verb = if self.service_change < 0.0 { "cut" } else { "raise" };
        let mut change = format!(
            "{verb} the modelled mean service time by {percent:.1}%, from {before_ms:.2} to {:.2} ms",
            self.mean_service_ms
        );
        if self.moves.copied_bytes == 0 {
            return match percent < 0.05 {
                true => format!(
                    "{name} would move nothing, and the modelled mean service time stays at {before_ms:.2} ms."
                ),
                false => format!("{name} would move nothing, and reading around would {change}."),
            };
        }
        if self.unmoved_change.abs() >= 0.0005 {
            change += &format!(" (reading around alone gives {:+.1}%)", self.unmoved_change * 100.0);
        }
        let moving = format!("{:.1} s of moving", self.moves.drive_s);
        match self.payback_requests {
            Some(requests) => {
                format!("{name} would {change}, and win back its {moving} after {requests:.0} requests.")
            }
            None => format!("{name} would {change}, and never win back its {moving}."),
        }
    }
}
