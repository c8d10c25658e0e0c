//! Which cylinder lies at which position. Always a permutation.

use crate::address::{Cylinder, Position};
use rustc_hash::FxHashMap;

/// A permutation of cylinders. Only those away from their own number take memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CylinderMap {
    positions: FxHashMap<Cylinder, Position>,
    cylinders: FxHashMap<Position, Cylinder>,
}

impl CylinderMap {
    /// The map with these cylinders at these positions and all others at their own number, or
    /// `None` if that is no permutation.
    pub fn from_pairs(pairs: impl IntoIterator<Item = (Cylinder, Position)>) -> Option<Self> {
        let mut map = Self::default();
        for (cylinder, position) in pairs {
            if map.positions.insert(cylinder, position).is_some()
                || map.cylinders.insert(position, cylinder).is_some()
            {
                return None;
            }
        }
        map.positions.retain(|cylinder, position| cylinder.0 != position.0);
        map.cylinders.retain(|position, cylinder| cylinder.0 != position.0);
        let closed = map.cylinders.keys().all(|position| map.positions.contains_key(&Cylinder(position.0)));
        closed.then_some(map)
    }

    pub fn position(&self, cylinder: Cylinder) -> Position {
        self.positions.get(&cylinder).copied().unwrap_or(Position(cylinder.0))
    }

    pub fn cylinder_at(&self, position: Position) -> Cylinder {
        self.cylinders.get(&position).copied().unwrap_or(Cylinder(position.0))
    }

    /// Gives each of the two cylinders the other's position.
    pub fn exchange(&mut self, first: Cylinder, second: Cylinder) {
        let (from, to) = (self.position(first), self.position(second));
        self.put(first, to);
        self.put(second, from);
    }

    fn put(&mut self, cylinder: Cylinder, position: Position) {
        if cylinder.0 == position.0 {
            self.positions.remove(&cylinder);
            self.cylinders.remove(&position);
        } else {
            self.positions.insert(cylinder, position);
            self.cylinders.insert(position, cylinder);
        }
    }

    /// The cylinders that are away from their own number, in order.
    pub fn displaced(&self) -> Vec<(Cylinder, Position)> {
        let mut pairs: Vec<_> =
            self.positions.iter().map(|(&cylinder, &position)| (cylinder, position)).collect();
        pairs.sort_unstable();
        pairs
    }

    /// The fewest pairwise exchanges that turn this map into `target`.
    pub fn exchanges_to(&self, target: &Self) -> Vec<(Cylinder, Cylinder)> {
        let mut map = self.clone();
        let mut exchanges = Vec::new();
        for (cylinder, _) in target.displaced().into_iter().chain(self.displaced()) {
            let occupant = map.cylinder_at(target.position(cylinder));
            if occupant != cylinder {
                map.exchange(cylinder, occupant);
                exchanges.push((cylinder, occupant));
            }
        }
        exchanges
    }
}
