//! A profile as text. The limits on what is read keep the model's arithmetic finite and its work
//! per request bounded, whatever a file says.

use super::profile::{Profile, Zone};
use std::fmt::Display;
use std::ops::RangeInclusive;

const TIME_MS: RangeInclusive<f64> = 0.0..=10_000.0;
const CACHE_BYTES: RangeInclusive<u64> = 0..=1 << 34;
const LARGEST_CAPACITY_BYTES: f64 = (1u64 << 62) as f64;

/// Why a text is not a drive profile.
#[derive(Debug, thiserror::Error)]
pub enum ProfileError {
    #[error("line {line}: {what}")]
    Syntax { line: usize, what: String },
    #[error("{0}")]
    Value(String),
}

fn require(holds: bool, complaint: &str) -> Result<(), ProfileError> {
    if holds { Ok(()) } else { Err(ProfileError::Value(complaint.to_owned())) }
}

fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), ProfileError> {
    let complaint = format!("`{key}` is {value}, but must be from {} to {}", range.start(), range.end());
    require(range.contains(&value), &complaint)
}

impl Profile {
    pub fn from_toml(text: &str) -> Result<Profile, ProfileError> {
        let profile: Profile = toml::from_str(text).map_err(|error: toml::de::Error| {
            let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
            ProfileError::Syntax {
                line: before.matches('\n').count() + 1,
                what: error.message().replace('\n', ", "),
            }
        })?;
        profile.validate_geometry()?;
        profile.validate_seek()?;
        profile.validate_controller()?;
        Ok(profile)
    }

    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("a profile holds only what TOML can express")
    }

    fn validate_geometry(&self) -> Result<(), ProfileError> {
        within("rpm", self.rpm, 100.0..=100_000.0)?;
        within("sector_bytes", self.sector_bytes, 128..=65_536)?;
        require(self.sector_bytes.is_power_of_two(), "`sector_bytes` must be a power of two")?;
        within("heads", self.heads, 1..=256)?;
        require((1..=1024).contains(&self.zones.len()), "`zones` must list from 1 to 1024 zones")?;
        for (index, zone) in self.zones.iter().enumerate() {
            let key = |field: &str| format!("zones[{index}].{field}");
            within(&key("cylinders"), zone.cylinders, 1..=1 << 40)?;
            within(&key("sectors"), zone.sectors, 1..=1 << 20)?;
            within(&key("track_skew"), zone.track_skew, 0..=zone.sectors)?;
            within(&key("cylinder_skew"), zone.cylinder_skew, 0..=zone.sectors)?;
            within(&key("start"), zone.start.unwrap_or(0), 0..=zone.sectors - 1)?;
            within(&key("spares"), zone.spares, 0..=zone.sectors - 1)?;
        }
        let sectors = |zone: &Zone| zone.cylinders as f64 * zone.cylinder_sectors(self.heads) as f64;
        let bytes = self.zones.iter().map(sectors).sum::<f64>() * f64::from(self.sector_bytes);
        require(bytes <= LARGEST_CAPACITY_BYTES, "`zones` add up to more than 4 EiB")
    }

    fn validate_seek(&self) -> Result<(), ProfileError> {
        within("seek.head_switch_ms", self.seek.head_switch_ms, TIME_MS)?;
        within("seek.write_settle_ms", self.seek.write_settle_ms, TIME_MS)?;
        let curve = &self.seek.curve;
        let starts_at_one = curve.first().is_some_and(|&(distance, _)| distance == 1.0);
        require(starts_at_one, "`seek.curve` must begin at a distance of 1, as in [[1, 0.9], [5000, 15.0]]")?;
        for (index, &(distance, time_ms)) in curve.iter().enumerate() {
            within(&format!("seek.curve[{index}][0]"), distance, 1.0..=1e15)?;
            within(&format!("seek.curve[{index}][1]"), time_ms, TIME_MS)?;
        }
        let rising = curve.windows(2).all(|pair| pair[0].0 * (1.0 + 1e-9) < pair[1].0);
        require(rising, "the distances of `seek.curve` must rise")
    }

    fn validate_controller(&self) -> Result<(), ProfileError> {
        let (overhead, cache) = (&self.overhead, &self.cache);
        within("bus_mb_per_s", self.bus_mb_per_s, 0.01..=1e6)?;
        for after in 0..2 {
            within("overhead.read_hit_ms", overhead.read_hit_ms[after], TIME_MS)?;
            within("overhead.read_miss_ms", overhead.read_miss_ms[after], TIME_MS)?;
            within("overhead.write_hit_ms", overhead.write_hit_ms[after], TIME_MS)?;
            within("overhead.write_miss_ms", overhead.write_miss_ms[after], TIME_MS)?;
        }
        within("overhead.read_completion_ms", overhead.read_completion_ms, TIME_MS)?;
        within("cache.segments", cache.segments, 0..=1024)?;
        within("cache.segment_bytes", cache.segment_bytes, CACHE_BYTES)?;
        within("cache.read_ahead_bytes", cache.read_ahead_bytes, 0..=cache.segment_bytes)?;
        within("cache.write_bytes", cache.write_bytes, CACHE_BYTES)?;
        within("cache.write_extents", cache.write_extents, 0..=4096)?;
        require(
            (cache.segments == 0) == (cache.segment_bytes == 0),
            "`cache.segments` and `cache.segment_bytes` must be given together",
        )?;
        require(
            (cache.write_extents == 0) == (cache.write_bytes == 0),
            "`cache.write_bytes` and `cache.write_extents` must be given together",
        )
    }
}
