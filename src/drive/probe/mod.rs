//! Finds a drive's profile by timing reads.
//!
//! Two things spoil a timing. A busy machine makes it longer, never shorter, so the estimates are
//! minima and medians. The drive's cache makes it shorter, so a place is read again only after
//! enough others to evict it, and a read that is as quick as a hit is not counted.

mod rotation;
mod seek;
mod session;
#[cfg(test)]
mod tests;
mod zones;

use super::profile::{Cache, Overhead, Profile, Seek};
use session::{Session, quantile};
use std::io;

/// The size and the alignment of the reads that find the head's timing.
const BLOCK_BYTES: u64 = 4096;
/// The kernel splits a longer read, and the drive may then take the parts out of order.
pub const LONGEST_READ_BYTES: u64 = 256 << 10;
const SMALLEST_DISK_BYTES: u64 = 64 << 20;
/// Half a turn alone takes 2 ms on the fastest platters.
const QUICKEST_PLATTER_MS: f64 = 1.5;

/// A disk, and the clock that times it.
pub trait Subject {
    fn size(&self) -> u64;

    fn now_ms(&self) -> f64;

    fn wait_until(&mut self, time_ms: f64);

    /// Reads past every cache of the host.
    fn read(&mut self, offset: u64, size: u64) -> io::Result<()>;

    /// Hears what share of the probe is done.
    fn progress(&mut self, share: f64);
}

/// Why there is no profile.
#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error("found no platter: a random read takes {0:.3} ms, as on an SSD or in a cached or sparse file")]
    TooQuick(f64),
    #[error(
        "found no platter: reads keep no rhythm of rotation; if it is a spinning disk, try on an idle machine"
    )]
    NoRhythm,
    #[error("found no platter: a cache answers nearly every repeated read")]
    Cached,
    #[error("the times of equal seeks disagree; try when the disk and the machine are idle")]
    Disturbed,
    #[error("it holds {0} bytes, and timing a platter needs at least 64 MiB")]
    TooSmall(u64),
    #[error("gave up after {0:.0} s, because reads are too slow; try when the disk is idle")]
    TooSlow(f64),
    #[error("cannot read at byte {offset}")]
    Read { offset: u64, source: io::Error },
}

/// Measures rotation, zones, seek curve and overhead. Reads cannot tell a head switch from a short
/// seek, so each track counts as a cylinder; the skew is taken to cover the shortest seek, and the
/// bus and the cache's size to be those of the default drive.
pub fn probe(subject: &mut dyn Subject, seed: u64) -> Result<Profile, ProbeError> {
    let size = subject.size();
    if size < BLOCK_BYTES {
        return Err(ProbeError::TooSmall(size));
    }
    let mut session = Session::new(subject, seed);
    let (cold_ms, again_ms) = first_and_second_reads(&mut session)?;
    if cold_ms < QUICKEST_PLATTER_MS {
        return Err(ProbeError::TooQuick(cold_ms));
    }
    if size < SMALLEST_DISK_BYTES {
        return Err(ProbeError::TooSmall(size));
    }
    session.hit_ms = Some(again_ms).filter(|&again_ms| again_ms < cold_ms / 4.0);
    let overhead_ms = session.hit_ms.unwrap_or(0.0);

    let rotation = rotation::measure(&mut session)?;
    let bands = zones::measure(&mut session, rotation.revolution_ms)?;
    // The seeks need the tracks' sizes, which need the skew, which needs the shortest seek. A rough
    // skew serves to choose the seeks, and their distances are then counted in the final tracks.
    let typical = Profile::default();
    let mut profile = Profile {
        name: "probed".to_owned(),
        rpm: rounded(60_000.0 / rotation.revolution_ms),
        sector_bytes: zones::SECTOR_BYTES,
        heads: 1,
        zones: zones::lay_out(&bands, rotation.revolution_ms, typical.seek.time_ms(1.0)),
        ..typical
    };
    let seeks = seek::measure(&mut session, &profile, &rotation, overhead_ms)?;
    profile.zones = zones::lay_out(&bands, rotation.revolution_ms, seeks.shortest_ms());
    profile.seek = Seek { head_switch_ms: 0.0, write_settle_ms: 0.0, curve: seeks.curve(&profile) };
    let each = [rounded(overhead_ms); 2];
    profile.overhead = Overhead {
        read_hit_ms: each,
        read_miss_ms: each,
        write_hit_ms: each,
        write_miss_ms: each,
        read_completion_ms: 0.0,
    };
    if session.hit_ms.is_none() {
        profile.cache = Cache::default();
    }
    Ok(profile)
}

/// The usual time of a random read, and the undisturbed time of reading the same block again. That follows a
/// pause, as the timed seeks do, because a host that has been idle is slower to respond.
fn first_and_second_reads(session: &mut Session) -> Result<(f64, f64), ProbeError> {
    const PLACES: usize = 48;
    const PAUSE_MS: f64 = 4.0;
    let (mut first_ms, mut second_ms) = (Vec::new(), Vec::new());
    for _ in 0..PLACES {
        let offset = session.random_offset();
        first_ms.push(session.read_block(offset)?.latency_ms);
        for _ in 0..3 {
            session.pause(PAUSE_MS);
            second_ms.push(session.read_block(offset)?.latency_ms);
        }
    }
    let quick_ms = quantile(&mut second_ms, 0.15);
    second_ms.retain(|&time_ms| time_ms <= quick_ms + 0.15);
    Ok((quantile(&mut first_ms, 0.5), quantile(&mut second_ms, 0.6)))
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}
