//! The time of one revolution.
//!
//! Two reads of one block from the platter end a whole number of revolutions apart. The speed is
//! the one at which most of many such gaps come out whole.

use super::ProbeError;
use super::session::Session;
use rand::RngExt;
use rand::seq::SliceRandom;
use std::f64::consts::TAU;
use std::ops::Range;

const RPM: Range<f64> = 2_400.0..16_000.0;
/// How many places are read in rotation: the first of these that outlasts the drive's cache.
const CYCLES: [usize; 3] = [64, 256, 1024];
const TRIES: usize = 3;
/// An overloaded kernel wakes threads on its tick of 100 or 250 Hz, which looks like these speeds.
const TICKS_RPM: [f64; 2] = [6_000.0, 15_000.0];
const GAPS: usize = 640;
const LONGEST_PAUSE_MS: f64 = 16.0;
/// By chance a speed scores within about four standard deviations of nothing.
const SIGNIFICANT_DEVIATIONS: f64 = 6.0;

pub(super) struct Rotation {
    pub revolution_ms: f64,
    /// After this many reads elsewhere, a block has left the drive's cache.
    pub evicting_reads: usize,
}

pub(super) fn measure(session: &mut Session) -> Result<Rotation, ProbeError> {
    for places in CYCLES {
        let mut tries = 0;
        while let Some(gaps_ms) = gaps_ms(session, places)? {
            tries += 1;
            match common_period_ms(&gaps_ms) {
                Some(revolution_ms) => return Ok(Rotation { revolution_ms, evicting_reads: places }),
                None if tries == TRIES => return Err(ProbeError::NoRhythm),
                None => {}
            }
        }
    }
    Err(ProbeError::Cached)
}

/// The gaps between reads of the same block, unless the cache holds on to `places` blocks.
fn gaps_ms(session: &mut Session, places: usize) -> Result<Option<Vec<f64>>, ProbeError> {
    let mut blocks: Vec<(u64, Option<f64>)> = (0..places).map(|_| (session.random_offset(), None)).collect();
    let (mut gaps_ms, mut hits) = (Vec::new(), 0);
    while gaps_ms.len() < GAPS {
        // The order and the pauses vary, or a device that is merely steady would seem to turn.
        for neighbours in blocks.chunks_mut(places / 4) {
            neighbours.shuffle(&mut session.random);
        }
        for (offset, last_ms) in &mut blocks {
            let pause_ms = session.random.random_range(0.0..LONGEST_PAUSE_MS);
            session.pause(pause_ms);
            let timing = session.read_block(*offset)?;
            if timing.from_platter {
                gaps_ms.extend(last_ms.replace(timing.done_ms).map(|last_ms| timing.done_ms - last_ms));
            } else {
                hits += 1;
            }
            if hits > GAPS / 4 {
                return Ok(None);
            }
            session.progress(0.0..0.25, gaps_ms.len().min(GAPS), GAPS);
        }
    }
    Ok(Some(gaps_ms))
}

fn common_period_ms(gaps_ms: &[f64]) -> Option<f64> {
    let score = |rpm: f64| gaps_ms.iter().map(|&gap_ms| wholeness(gap_ms, rpm)).sum::<f64>();
    let best = |from_rpm: f64, to_rpm: f64, step_rpm: f64| {
        let speeds =
            (0..=((to_rpm - from_rpm) / step_rpm) as u32).map(|step| from_rpm + f64::from(step) * step_rpm);
        speeds.map(|rpm| (score(rpm), rpm)).max_by(|a, b| a.0.total_cmp(&b.0))
    };
    // One step turns the platter by an eighth more in the mean gap.
    let step_rpm = 60_000.0 / 8.0 / (gaps_ms.iter().sum::<f64>() / gaps_ms.len() as f64);
    let refined = |rpm: f64| best(rpm - step_rpm, rpm + step_rpm, step_rpm / 64.0);
    let (top, rpm) = refined(best(RPM.start, RPM.end, step_rpm)?.1)?;
    if top < SIGNIFICANT_DEVIATIONS * (gaps_ms.len() as f64 / 2.0).sqrt() {
        return None;
    }
    let on_tick = TICKS_RPM.iter().any(|tick_rpm| (rpm - tick_rpm).abs() < step_rpm);
    (!on_tick || top > 0.9 * gaps_ms.len() as f64).then(|| 60_000.0 / fundamental_rpm(gaps_ms, rpm))
}

/// Every multiple of the true speed fits too, and fits better if the host is often late by part of a
/// turn. The gaps that fit closely were not disturbed, so they decide whether a lower speed holds.
fn fundamental_rpm(gaps_ms: &[f64], rpm: f64) -> f64 {
    let close: Vec<f64> = gaps_ms.iter().copied().filter(|&gap_ms| wholeness(gap_ms, rpm) > 0.9).collect();
    let chance = (close.len() as f64).sqrt();
    let holds = |rpm: &f64| close.iter().map(|&gap_ms| wholeness(gap_ms, *rpm)).sum::<f64>() > 3.5 * chance;
    (2..=(rpm / RPM.start) as u32).rev().map(|divisor| rpm / f64::from(divisor)).find(holds).unwrap_or(rpm)
}

/// 1 for a whole number of revolutions, down to -1 for half a one more.
fn wholeness(gap_ms: f64, rpm: f64) -> f64 {
    (TAU * gap_ms * rpm / 60_000.0).cos()
}
