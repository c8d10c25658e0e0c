//! Timed reads under a deadline, which every step of the probe shares.

use super::{BLOCK_BYTES, ProbeError, Subject};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::ops::Range;

const LONGEST_PROBE_MS: f64 = 300_000.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    pub latency_ms: f64,
    pub done_ms: f64,
    /// Too slow to have come from the drive's cache.
    pub from_platter: bool,
}

pub(super) struct Session<'a> {
    pub subject: &'a mut dyn Subject,
    pub random: StdRng,
    /// The time of a read from the drive's cache, if it is known to have one.
    pub hit_ms: Option<f64>,
    deadline_ms: f64,
}

impl<'a> Session<'a> {
    pub fn new(subject: &'a mut dyn Subject, seed: u64) -> Self {
        let deadline_ms = subject.now_ms() + LONGEST_PROBE_MS;
        Self { subject, random: StdRng::seed_from_u64(seed), hit_ms: None, deadline_ms }
    }

    pub fn random_offset(&mut self) -> u64 {
        self.random.random_range(0..self.subject.size() / BLOCK_BYTES) * BLOCK_BYTES
    }

    pub fn read(&mut self, offset: u64, size: u64) -> Result<Timing, ProbeError> {
        let start_ms = self.subject.now_ms();
        if start_ms > self.deadline_ms {
            return Err(ProbeError::TooSlow(LONGEST_PROBE_MS / 1000.0));
        }
        self.subject.read(offset, size).map_err(|source| ProbeError::Read { offset, source })?;
        let done_ms = self.subject.now_ms();
        let latency_ms = done_ms - start_ms;
        let from_platter = self.hit_ms.is_none_or(|hit_ms| latency_ms > 1.1 * hit_ms + 0.2);
        Ok(Timing { latency_ms, done_ms, from_platter })
    }

    pub fn read_block(&mut self, offset: u64) -> Result<Timing, ProbeError> {
        self.read(offset, BLOCK_BYTES)
    }

    pub fn pause(&mut self, pause_ms: f64) {
        self.subject.wait_until(self.subject.now_ms() + pause_ms);
    }

    /// Reports `done` of `total` parts of a step that spans `shares` of the whole probe.
    pub fn progress(&mut self, shares: Range<f64>, done: usize, total: usize) {
        self.subject.progress(shares.start + (shares.end - shares.start) * done as f64 / total as f64);
    }
}

/// The value that `share` of `values` lie below. There is at least one.
pub(super) fn quantile(values: &mut [f64], share: f64) -> f64 {
    *values.select_nth_unstable_by((values.len() as f64 * share) as usize, f64::total_cmp).1
}
