//! The description of a drive, as it stands in a TOML file.

use serde::{Deserialize, Serialize};

/// A drive's geometry, speeds and cache.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    pub name: String,
    pub(super) rpm: f64,
    pub(super) sector_bytes: u32,
    pub(super) heads: u32,
    pub(super) bus_mb_per_s: f64,
    /// From the outer edge, where offset 0 lies, inwards.
    pub(super) zones: Vec<Zone>,
    pub(super) seek: Seek,
    #[serde(default)]
    pub(super) overhead: Overhead,
    #[serde(default)]
    pub(super) cache: Cache,
}

/// Neighbouring cylinders whose tracks hold the same number of sectors.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Zone {
    pub cylinders: u64,
    /// On each track.
    pub sectors: u32,
    /// How many sectors later a track begins than the one before it in its cylinder.
    #[serde(default)]
    pub track_skew: u32,
    /// How many sectors later a cylinder begins than the last track of the one before it.
    #[serde(default)]
    pub cylinder_skew: u32,
    /// Unused sectors at the end of each cylinder.
    #[serde(default)]
    pub spares: u32,
    /// How many sectors past the index mark the zone begins, if not where the skew would put it.
    pub start: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Seek {
    #[serde(default)]
    pub head_switch_ms: f64,
    /// Added to a seek that precedes a write.
    #[serde(default)]
    pub write_settle_ms: f64,
    /// Pairs of a distance in cylinders and its time in ms, from distance 1 upwards.
    pub curve: Vec<(f64, f64)>,
}

/// The controller's time. Each pair is for after a read and after a write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Overhead {
    pub read_hit_ms: [f64; 2],
    pub read_miss_ms: [f64; 2],
    /// For a write that begins in or right after a cached run.
    pub write_hit_ms: [f64; 2],
    pub write_miss_ms: [f64; 2],
    pub read_completion_ms: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Cache {
    /// How many runs of recently passed sectors are kept.
    pub segments: usize,
    pub segment_bytes: u64,
    pub read_ahead_bytes: u64,
    /// How much may be acknowledged before it is on the platter, and in how many runs.
    pub write_bytes: u64,
    pub write_extents: usize,
}

impl Zone {
    pub fn cylinder_sectors(&self, heads: u32) -> u64 {
        u64::from(self.sectors) * u64::from(heads) - u64::from(self.spares)
    }

    /// The revolutions that a sequential pass spends on one cylinder.
    pub fn cylinder_turns(&self, heads: u32) -> f64 {
        let skews = f64::from(heads - 1) * f64::from(self.track_skew) + f64::from(self.cylinder_skew);
        f64::from(heads) + skews / f64::from(self.sectors)
    }
}

impl Seek {
    /// An arm that accelerates and brakes takes a time linear in the root of the distance, so the
    /// curve is interpolated on that scale. It is level beyond its last point.
    pub fn time_ms(&self, cylinders: f64) -> f64 {
        let above = self.curve.partition_point(|&(distance, _)| distance <= cylinders).max(1);
        let (near, near_ms) = self.curve[above - 1];
        let Some(&(far, far_ms)) = self.curve.get(above) else { return near_ms };
        let root = |distance: f64| (distance - 1.0).max(0.0).sqrt();
        near_ms + (far_ms - near_ms) * (root(cylinders) - root(near)) / (root(far) - root(near))
    }
}

impl Profile {
    pub fn capacity_bytes(&self) -> u64 {
        let sectors = self.zones.iter().map(|zone| zone.cylinders * zone.cylinder_sectors(self.heads));
        sectors.sum::<u64>() * u64::from(self.sector_bytes)
    }

    pub fn cylinders(&self) -> u64 {
        self.zones.iter().map(|zone| zone.cylinders).sum()
    }

    pub fn revolution_ms(&self) -> f64 {
        60_000.0 / self.rpm
    }

    /// The time to seek over `distance_bytes`, were all cylinders of the mean size. A distance of
    /// less than a cylinder pays by its chance of crossing into the next.
    pub fn seek_ms(&self, distance_bytes: u64) -> f64 {
        let cylinders = distance_bytes as f64 * self.cylinders() as f64 / self.capacity_bytes() as f64;
        self.seek.time_ms(cylinders) * cylinders.min(1.0)
    }

    /// The time to pass over `bytes` at the drive's mean sustained rate.
    pub fn transfer_ms(&self, bytes: u64) -> f64 {
        let turns = self.zones.iter().map(|zone| zone.cylinders as f64 * zone.cylinder_turns(self.heads));
        turns.sum::<f64>() * self.revolution_ms() * bytes as f64 / self.capacity_bytes() as f64
    }

    /// The same drive with more or fewer cylinders, so that its full stroke just covers `bytes`.
    /// Rotation, transfer rates and the shortest and longest seeks stay as they are.
    pub fn scaled_to(&self, bytes: u64) -> Profile {
        const LARGEST_BYTES: u64 = 1 << 63;
        let wanted_sectors = bytes.clamp(1, LARGEST_BYTES).div_ceil(u64::from(self.sector_bytes));
        let own_sectors = self.capacity_bytes() / u64::from(self.sector_bytes);
        let mut scaled = self.clone();
        let (mut passed, mut placed) = (0, 0);
        for zone in &mut scaled.zones {
            let cylinder_sectors = zone.cylinder_sectors(self.heads);
            passed += zone.cylinders * cylinder_sectors;
            let end = (u128::from(passed) * u128::from(wanted_sectors)).div_ceil(u128::from(own_sectors));
            zone.cylinders = (end as u64).saturating_sub(placed).div_ceil(cylinder_sectors);
            placed += zone.cylinders * cylinder_sectors;
        }
        scaled.zones.retain(|zone| zone.cylinders > 0);
        let longer_seeks = |profile: &Profile| (profile.cylinders() as f64 - 2.0).max(1.0);
        let stretch = longer_seeks(&scaled) / longer_seeks(self);
        for (distance, _) in &mut scaled.seek.curve {
            *distance = 1.0 + (*distance - 1.0) * stretch;
        }
        scaled
    }

    /// The same drive with its write cache off: a write then lasts until it is on the platter.
    pub fn without_write_cache(&self) -> Profile {
        Profile { cache: Cache { write_bytes: 0, write_extents: 0, ..self.cache }, ..self.clone() }
    }
}
