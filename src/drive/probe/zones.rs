//! The zones, from the rate of sequential reads across the disk.

use super::session::{Session, quantile};
use super::{BLOCK_BYTES, LONGEST_READ_BYTES, ProbeError};
use crate::drive::profile::Zone;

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
        session.progress(0.15..0.45, rates.len(), STRIPS as usize);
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
    // Spans of several tracks even out the skews, and their median ignores a lost turn.
    let lag = ends_ms.len() / 3;
    let mut spans_ms: Vec<f64> = ends_ms.iter().zip(&ends_ms[lag..]).map(|(from, to)| to - from).collect();
    Ok((lag as u64 * read_bytes) as f64 / quantile(&mut spans_ms, 0.5))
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
