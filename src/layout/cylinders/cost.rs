//! What it costs the head to go from one position to another.

use super::Markov;
use super::graph::Edge;
use crate::drive::Profile;
use crate::layout::CylinderMap;

/// The quantity that a search minimises.
#[derive(Clone, Debug)]
pub enum Cost {
    /// Cylinders crossed.
    Distance,
    /// Milliseconds of seeking.
    Time(SeekTimes),
    /// Corbett's single track that turns one way: positions that pass under the head.
    Circular { positions: u32 },
    /// Corbett's two-dimensional disk, filled track by track: columns that pass under a head which
    /// can change to the next track with each one.
    Platter { columns: u32 },
}

impl Cost {
    /// Seek time on `profile` between cylinders of this size.
    pub fn time(profile: &Profile, cylinder_bytes: u64) -> Self {
        Self::Time(SeekTimes::new(profile, cylinder_bytes))
    }

    /// The platter for `positions` in Corbett's proportions: twice as many tracks as columns.
    pub fn platter(positions: u32) -> Self {
        Self::Platter { columns: (positions / 2).isqrt().max(1) }
    }

    /// The cost of all of `model`'s transitions under `map`.
    pub fn total(&self, model: &Markov, map: &CylinderMap) -> f64 {
        let seeks = model.transitions();
        seeks.map(|(from, to, weight)| weight * self.between(map.position(from).0, map.position(to).0)).sum()
    }

    #[inline]
    pub(crate) fn between(&self, from: u32, to: u32) -> f64 {
        match *self {
            Self::Distance => f64::from(from.abs_diff(to)),
            Self::Time(ref times) => times.seek_ms(from.abs_diff(to)),
            Self::Circular { .. } if from <= to => f64::from(to - from),
            Self::Circular { positions } => f64::from(positions) - f64::from(from - to),
            Self::Platter { columns } => {
                let tracks = (from / columns).abs_diff(to / columns);
                let ahead = (to % columns + columns - from % columns) % columns;
                f64::from(ahead + tracks.saturating_sub(ahead).next_multiple_of(columns))
            }
        }
    }

    /// The cost of `edge`, in both directions, with its node at `here` and the neighbour at `there`.
    #[inline]
    pub(crate) fn of_edge(&self, edge: &Edge, here: u32, there: u32) -> f64 {
        match self {
            Self::Distance | Self::Time(_) => f64::from(edge.weight) * self.between(here, there),
            Self::Circular { .. } | Self::Platter { .. } => {
                f64::from(edge.outward) * self.between(here, there)
                    + f64::from(edge.weight - edge.outward) * self.between(there, here)
            }
        }
    }
}

/// A seek curve as a table with 128 knots for each doubling of the distance, so that it is exact
/// for short seeks and small for any disk. The leading bits of the distance as a float index it.
#[derive(Clone, Debug)]
pub struct SeekTimes {
    knots_ms: Vec<f64>,
}

impl SeekTimes {
    const FRACTION_BITS: u32 = 16;
    const KNOTS: u32 = 32 * 128 + 2;

    fn new(profile: &Profile, cylinder_bytes: u64) -> Self {
        let knot_ms = |knot: u32| {
            let distance = f32::from_bits(1f32.to_bits() + (knot << Self::FRACTION_BITS));
            profile.seek_ms((f64::from(distance) * cylinder_bytes as f64) as u64)
        };
        Self { knots_ms: (0..Self::KNOTS).map(knot_ms).collect() }
    }

    #[inline]
    fn seek_ms(&self, distance: u32) -> f64 {
        let Some(bits) = (distance as f32).to_bits().checked_sub(1f32.to_bits()) else { return 0.0 };
        let span = 1 << Self::FRACTION_BITS;
        let knot = (bits / span) as usize;
        let (low, high) = (self.knots_ms[knot], self.knots_ms[knot + 1]);
        low + (high - low) * (f64::from(bits % span) / f64::from(span))
    }
}
