//! The zones, from the rate of sequential reads across the disk.

use super::session::{Session, quantile};
use super::{BLOCK_BYTES, LONGEST_READ_BYTES, ProbeError};
use crate::drive::profile::Zone;
use std::f64::consts::TAU;

pub(super) const SECTOR_BYTES: u32 = 512;
const STRIPS: u64 = 64;
const TURNS_PER_STRIP: f64 = 24.0;
const FEWEST_READS: usize = 6;
/// Strips whose rates differ by less than this belong to one zone.
const TOLERANCE: f64 = 0.015;

/// A stretch of the disk with one sustained rate.
pub(super) struct Band {
    bytes: u64,
    bytes_per_ms: f64,
}

pub(super) fn measure(session: &mut Session, revolution_ms: f64) -> Result<Vec<Band>, ProbeError> {
    let strip_bytes = session.subject.size() / STRIPS / BLOCK_BYTES * BLOCK_BYTES;
    let mut rates = Vec::new();
    for strip in 0..STRIPS {
        rates.push(bytes_per_ms(session, strip * strip_bytes, strip_bytes, revolution_ms)?);
        session.progress(0.25..0.45, rates.len(), STRIPS as usize);
    }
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

/// The sustained rate in the middle of a strip.
fn bytes_per_ms(
    session: &mut Session,
    start: u64,
    strip_bytes: u64,
    revolution_ms: f64,
) -> Result<f64, ProbeError> {
    let read_bytes = (strip_bytes / 32 / BLOCK_BYTES * BLOCK_BYTES).min(LONGEST_READ_BYTES);
    let reads = strip_bytes / read_bytes;
    let mut ends_ms: Vec<f64> = Vec::new();
    for index in (reads / 2).saturating_sub(64)..reads {
        let done_ms = session.read(start + index * read_bytes, read_bytes)?.done_ms;
        ends_ms.push(done_ms);
        if ends_ms.len() >= FEWEST_READS && done_ms - ends_ms[0] > TURNS_PER_STRIP * revolution_ms {
            break;
        }
    }
    let pace_ms = pace_ms(&ends_ms, revolution_ms);
    // Without a cache to read ahead into, a drive misses a turn between any two reads.
    let missed_ms = if session.hit_ms.is_none() && pace_ms > revolution_ms { revolution_ms } else { 0.0 };
    Ok(read_bytes as f64 / (pace_ms - missed_ms))
}

/// The time that the head spends on each of a row of reads. A reader that falls behind loses whole
/// revolutions, so the true pace is the one that explains the platter's angle at the reads' ends.
fn pace_ms(ends_ms: &[f64], revolution_ms: f64) -> f64 {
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
    fits.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(slowest_ms, |(_, pace_ms)| pace_ms)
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
