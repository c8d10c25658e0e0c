//! An axis that shows only the parts of a disk that are used.

use std::ops::Range;

/// More cuts than this would leave no scale to read.
const MOST_CUTS: usize = 3;
/// A gap is cut out if it would take more of the axis than this.
const WIDEST_GAP: f64 = 0.25;
/// However short a stretch is, it gets about this much of the axis, so that its inside shows.
const LEAST_SHARE: f64 = 0.15;

/// Stretches of the disk in order, each with its part of the axis from 0 to 1.
pub(super) struct Zoom(Vec<(Range<u64>, Range<f64>)>);

impl Zoom {
    pub fn to(places: impl Iterator<Item = u64>) -> Self {
        let mut places: Vec<u64> = places.collect();
        places.sort_unstable();
        let mut stretches = vec![if places.is_empty() { &[0][..] } else { &places[..] }];
        let bytes = |stretch: &[u64]| stretch[0]..stretch[stretch.len() - 1] + 1;
        let length = |stretch: &&[u64]| (bytes(stretch).end - bytes(stretch).start) as f64;
        while stretches.len() <= MOST_CUTS {
            let gaps = stretches.iter().enumerate().flat_map(|(index, stretch)| {
                stretch.windows(2).zip(1..).map(move |(pair, at)| (pair[1] - pair[0], index, at))
            });
            let shown: f64 = stretches.iter().map(length).sum();
            let Some((_, index, at)) = gaps.max().filter(|gap| gap.0 as f64 > WIDEST_GAP * shown) else {
                break;
            };
            let (low, high) = stretches[index].split_at(at);
            stretches.splice(index..=index, [low, high]);
        }
        let shown: f64 = stretches.iter().map(length).sum();
        let weights: Vec<f64> =
            stretches.iter().map(|stretch| (length(stretch) / shown).max(LEAST_SHARE)).collect();
        let (all, mut passed) = (weights.iter().sum::<f64>(), 0.0);
        let parts = stretches.into_iter().zip(weights).map(|(stretch, weight)| {
            passed += weight;
            (bytes(stretch), (passed - weight) / all..passed / all)
        });
        Self(parts.collect())
    }

    /// Where on the axis one of the places is.
    pub fn share(&self, place: u64) -> f64 {
        let (bytes, part) =
            &self.0[self.0.partition_point(|(bytes, _)| bytes.start <= place).saturating_sub(1)];
        let within = place.saturating_sub(bytes.start) as f64 / (bytes.end - bytes.start) as f64;
        part.start + within * (part.end - part.start)
    }

    /// Where on the axis something is left out.
    pub fn cuts(&self) -> impl Iterator<Item = f64> {
        self.0[1..].iter().map(|(_, part)| part.start)
    }

    /// The bytes and the name of the labels' unit.
    pub fn unit(&self) -> (f64, &'static str) {
        let end = self.0[self.0.len() - 1].0.end;
        let units = [(1u64 << 40, "TiB"), (1 << 30, "GiB"), (1 << 20, "MiB")];
        units
            .into_iter()
            .find(|(bytes, _)| end >= 2 * bytes)
            .map_or((1024.0, "KiB"), |(bytes, name)| (bytes as f64, name))
    }

    /// The place at `share` of the axis, with enough decimals to tell it from the next label's.
    pub fn label(&self, share: f64) -> String {
        let (bytes, part) =
            &self.0[self.0.partition_point(|(_, part)| part.start <= share).saturating_sub(1)];
        let per_axis = (bytes.end - bytes.start) as f64 / (part.end - part.start) / self.unit().0;
        let decimals = (1.5 - per_axis.log10()).ceil().clamp(0.0, 4.0) as usize;
        format!("{:.decimals$}", bytes.start as f64 / self.unit().0 + (share - part.start) * per_axis)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_used_parts_of_a_large_disk_fill_the_axis() {
        let (hot, homes) =
            ((0..100).map(|block| block << 12), (0..100).map(|step| (30 << 30) + (step << 23)));
        let zoom = Zoom::to(hot.clone().chain(homes.clone()));
        let shares: Vec<f64> = hot.chain(homes).map(|place| zoom.share(place)).collect();
        assert!(shares.is_sorted() && shares[0] == 0.0 && shares[99] > 0.1 && shares[199] > 0.99);
        assert_eq!((zoom.cuts().count(), zoom.unit().1, zoom.label(1.0).as_str()), (1, "GiB", "30.77"));
    }

    #[test]
    fn one_place_or_none_still_gives_an_axis() {
        for zoom in [Zoom::to([].into_iter()), Zoom::to([7, 7].into_iter())] {
            assert!(zoom.share(7).is_finite() && !zoom.label(0.5).contains("NaN"));
        }
    }
}
