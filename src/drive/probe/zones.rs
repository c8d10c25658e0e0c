//! The zones, from the rate of sequential reads across the disk.

use super::session::{Session, quantile};
use super::{BLOCK_BYTES, LONGEST_READ_BYTES, ProbeError};
use crate::drive::profile::Zone;
use std::f64::consts::TAU;
use std::ops::Range;

pub(super) const SECTOR_BYTES: u32 = 512;
const STRIPS: u64 = 64;
const TURNS_PER_STRIP: f64 = 24.0;
const FEWEST_READS: usize = 6;
const MOST_READS: usize = 1000;
/// Where in a strip each try begins. A disturbed strip is tried again after the others.
const STARTS_EIGHTHS: [u64; 4] = [4, 2, 6, 0];
const ENOUGH_TRUST: f64 = 0.6;
/// Strips whose rates differ by less than this belong to one zone.
const TOLERANCE: f64 = 0.015;

#[derive(Clone, Copy)]
struct Sample {
    bytes_per_ms: f64,
    /// Near 1 if nothing disturbed the reads.
    trust: f64,
}

/// A stretch of the disk with one sustained rate.
pub(super) struct Band {
    bytes: u64,
    bytes_per_ms: f64,
}

pub(super) fn measure(session: &mut Session, revolution_ms: f64) -> Result<Vec<Band>, ProbeError> {
    let strip_bytes = session.subject.size() / STRIPS / BLOCK_BYTES * BLOCK_BYTES;
    let mut samples = [Sample { bytes_per_ms: 0.0, trust: -1.0 }; STRIPS as usize];
    for (pass, eighths) in STARTS_EIGHTHS.into_iter().enumerate() {
        for (strip, best) in (0..).zip(&mut samples).filter(|(_, best)| best.trust < ENOUGH_TRUST) {
            let skipped = strip_bytes / 8 / BLOCK_BYTES * BLOCK_BYTES * eighths;
            let sample =
                sample(session, strip * strip_bytes + skipped..(strip + 1) * strip_bytes, revolution_ms)?;
            if sample.trust > best.trust {
                *best = sample;
            }
            if pass == 0 {
                session.progress(0.25..0.45, strip as usize + 1, STRIPS as usize);
            }
        }
    }
    let rates = samples.map(|sample| sample.bytes_per_ms);
    // The median of three neighbours removes a disturbed strip and keeps the steps between zones.
    let smoothed = (0..rates.len()).map(|strip| {
        let first = strip.clamp(1, rates.len() - 2) - 1;
        quantile(&mut rates[first..first + 3].to_vec(), 0.5)
    });
    let mut bands: Vec<Band> = Vec::new();
    for rate in smoothed {
        match bands.last_mut().filter(|band| (rate / band.bytes_per_ms - 1.0).abs() < TOLERANCE) {
            Some(band) => {
                band.bytes += strip_bytes;
                band.bytes_per_ms += (rate - band.bytes_per_ms) * strip_bytes as f64 / band.bytes as f64;
            }
            None => bands.push(Band { bytes: strip_bytes, bytes_per_ms: rate }),
        }
    }
    if let Some(last) = bands.last_mut() {
        last.bytes += session.subject.size() - STRIPS * strip_bytes;
    }
    Ok(bands)
}

/// The sustained rate at the start of `bytes`.
fn sample(session: &mut Session, bytes: Range<u64>, revolution_ms: f64) -> Result<Sample, ProbeError> {
    let read_bytes = ((bytes.end - bytes.start) / 16 / BLOCK_BYTES * BLOCK_BYTES).min(LONGEST_READ_BYTES);
    let mut ends_ms: Vec<f64> = Vec::new();
    let mut cached = false;
    for offset in (bytes.start..=bytes.end - read_bytes).step_by(read_bytes as usize).take(MOST_READS) {
        let timing = session.read(offset, read_bytes)?;
        cached |= ends_ms.is_empty() && !timing.from_platter;
        ends_ms.push(timing.done_ms);
        if ends_ms.len() >= FEWEST_READS && timing.done_ms - ends_ms[0] > TURNS_PER_STRIP * revolution_ms {
            break;
        }
    }
    let (pace_ms, trust) = pace_ms(&ends_ms, revolution_ms);
    // Without a cache to read ahead into, a drive misses a turn between any two reads.
    let missed_ms = if session.hit_ms.is_none() && pace_ms > revolution_ms { revolution_ms } else { 0.0 };
    Ok(Sample {
        bytes_per_ms: read_bytes as f64 / (pace_ms - missed_ms),
        trust: if cached { 0.0 } else { trust },
    })
}

/// The time that the head spends on each of a row of reads. A reader that falls behind loses whole
/// revolutions, so the true pace is the one that explains the platter's angle at the reads' ends.
/// It comes with the share of the angles and of the elapsed time that it explains.
fn pace_ms(ends_ms: &[f64], revolution_ms: f64) -> (f64, f64) {
    const STEPS: u32 = 1000;
    let mean_ms = (ends_ms[ends_ms.len() - 1] - ends_ms[0]) / (ends_ms.len() - 1) as f64;
    let slowest_ms = mean_ms + (0.05 * mean_ms).min(0.2 * revolution_ms);
    // Paces that differ by a revolution fit equally well.
    let range_ms = (0.7 * slowest_ms).min(0.9 * revolution_ms);
    let fit = |pace_ms: f64| {
        let angles = ends_ms
            .iter()
            .zip(0..)
            .map(|(end_ms, index)| TAU * (end_ms - f64::from(index) * pace_ms) / revolution_ms);
        let (sines, cosines) =
            angles.fold((0.0, 0.0), |sums: (f64, f64), angle| (sums.0 + angle.sin(), sums.1 + angle.cos()));
        sines.hypot(cosines)
    };
    let paces_ms = (0..STEPS).map(|step| slowest_ms - range_ms * f64::from(step) / f64::from(STEPS));
    let fits = paces_ms.map(|pace_ms| (fit(pace_ms), pace_ms));
    let (best_fit, pace_ms) = fits.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((0.0, mean_ms));
    (pace_ms, best_fit / ends_ms.len() as f64 * (pace_ms / mean_ms).min(1.0))
}

/// The zones that sustain the bands' rates when each track is followed by a pause of `skew_ms`.
pub(super) fn lay_out(bands: &[Band], revolution_ms: f64, skew_ms: f64) -> Vec<Zone> {
    let zone = |band: &Band| {
        let track_bytes = band.bytes_per_ms * (revolution_ms + skew_ms);
        let sectors = ((track_bytes / f64::from(SECTOR_BYTES)).round() as u32).clamp(1, 1 << 20);
        Zone {
            cylinders: band.bytes.div_ceil(u64::from(sectors * SECTOR_BYTES)),
            sectors,
            track_skew: 0,
            cylinder_skew: ((skew_ms / revolution_ms * f64::from(sectors)).ceil() as u32).min(sectors),
            spares: 0,
            start: None,
        }
    };
    bands.iter().map(zone).collect()
}
