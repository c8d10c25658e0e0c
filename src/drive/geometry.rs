//! Where a sector lies on the platters.
//!
//! The tracks and their skews form one long spiral. A sector's place on it is counted in turns from
//! sector 0: the fraction is its angle, and a difference is the length of a sequential pass.

use super::Profile;

#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub sector: u64,
    pub cylinder: u64,
    pub surface: u32,
    /// Where on the spiral the sector begins and ends.
    pub start_turns: f64,
    pub end_turns: f64,
    pub sector_turns: f64,
    /// How many sectors follow it on its track.
    followers: u32,
}

/// A zone, with what precedes it summed up.
#[derive(Clone, Debug)]
struct Band {
    first_sector: u64,
    first_cylinder: u64,
    first_turns: f64,
    cylinder_sectors: u64,
    track_sectors: u32,
    cylinder_turns: f64,
    track_turns: f64,
    sector_turns: f64,
}

/// The innermost zone goes on for ever, so that every sector has a place.
#[derive(Clone, Debug)]
pub(super) struct Geometry {
    bands: Vec<Band>,
    heads: u32,
}

impl Geometry {
    pub fn new(profile: &Profile) -> Self {
        let (mut first_sector, mut first_cylinder, mut first_turns) = (0, 0, 0.0_f64);
        let mut bands = Vec::with_capacity(profile.zones.len());
        for zone in &profile.zones {
            let sector_turns = 1.0 / f64::from(zone.sectors);
            if let Some(start) = zone.start {
                first_turns += (f64::from(start) * sector_turns - first_turns).rem_euclid(1.0);
            }
            let band = Band {
                first_sector,
                first_cylinder,
                first_turns,
                cylinder_sectors: zone.cylinder_sectors(profile.heads),
                track_sectors: zone.sectors,
                cylinder_turns: zone.cylinder_turns(profile.heads),
                track_turns: 1.0 + f64::from(zone.track_skew) * sector_turns,
                sector_turns,
            };
            first_sector += zone.cylinders * band.cylinder_sectors;
            first_cylinder += zone.cylinders;
            first_turns += zone.cylinders as f64 * band.cylinder_turns;
            bands.push(band);
        }
        Self { bands, heads: profile.heads }
    }

    pub fn place(&self, sector: u64) -> Place {
        let band = &self.bands[self.bands.partition_point(|band| band.first_sector <= sector) - 1];
        let in_band = sector - band.first_sector;
        let cylinder = in_band / band.cylinder_sectors;
        let in_cylinder = (in_band % band.cylinder_sectors) as u32;
        let surface = in_cylinder / band.track_sectors;
        let in_track = in_cylinder % band.track_sectors;
        let start_turns = band.first_turns
            + cylinder as f64 * band.cylinder_turns
            + f64::from(surface) * band.track_turns
            + f64::from(in_track) * band.sector_turns;
        Place {
            sector,
            cylinder: band.first_cylinder + cylinder,
            surface,
            start_turns,
            end_turns: start_turns + band.sector_turns,
            sector_turns: band.sector_turns,
            followers: (band.track_sectors - in_track).min(band.cylinder_sectors as u32 - in_cylinder) - 1,
        }
    }

    /// As `place`, but quicker if `sector` follows `known` on its track, as it mostly does.
    pub fn place_after(&self, known: &Place, sector: u64) -> Place {
        match u32::try_from(sector.wrapping_sub(known.sector)) {
            Ok(ahead) if ahead <= known.followers => {
                let start_turns = known.start_turns + f64::from(ahead) * known.sector_turns;
                let (end_turns, followers) = (start_turns + known.sector_turns, known.followers - ahead);
                Place { sector, start_turns, end_turns, followers, ..*known }
            }
            _ => self.place(sector),
        }
    }

    /// How many sectors lie wholly before a point of the spiral.
    pub fn sectors_before(&self, turns: f64) -> u64 {
        let next = self.bands.partition_point(|band| band.first_turns <= turns).max(1);
        let (band, end) =
            (&self.bands[next - 1], self.bands.get(next).map_or(u64::MAX, |band| band.first_sector));
        let in_band = turns - band.first_turns;
        let cylinder = (in_band / band.cylinder_turns) as u64;
        let in_cylinder = in_band - cylinder as f64 * band.cylinder_turns;
        let surface = ((in_cylinder / band.track_turns) as u32).min(self.heads - 1);
        let in_track = in_cylinder - f64::from(surface) * band.track_turns;
        let sectors = ((in_track * f64::from(band.track_sectors)) as u32).min(band.track_sectors);
        let passed = u64::from(surface * band.track_sectors + sectors).min(band.cylinder_sectors);
        cylinder.saturating_mul(band.cylinder_sectors).saturating_add(band.first_sector + passed).min(end)
    }
}
