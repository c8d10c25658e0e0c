//! How often the kernel holds each inode. It may hold millions, and their numbers come in runs, so
//! most counts take a byte.

use super::Ino;
use rustc_hash::{FxHashMap, FxHashSet};

const GROUP: u64 = 32;

#[derive(Default)]
pub(super) struct Holds {
    /// `u8::MAX` stands for a count in `large`.
    groups: FxHashMap<u64, [u8; GROUP as usize]>,
    large: FxHashMap<Ino, u64>,
    nameless: FxHashSet<Ino>,
}

impl Holds {
    pub fn count(&self, ino: Ino) -> u64 {
        match self.groups.get(&(ino.0 / GROUP)).map_or(0, |group| group[(ino.0 % GROUP) as usize]) {
            u8::MAX => self.large[&ino],
            count => count.into(),
        }
    }

    fn set(&mut self, ino: Ino, count: u64) {
        let group = self.groups.entry(ino.0 / GROUP).or_default();
        let byte = u8::try_from(count).unwrap_or(u8::MAX);
        group[(ino.0 % GROUP) as usize] = byte;
        if *group == [0; GROUP as usize] {
            self.groups.remove(&(ino.0 / GROUP));
        }
        if byte == u8::MAX {
            self.large.insert(ino, count)
        } else {
            self.large.remove(&ino)
        };
    }

    pub fn add(&mut self, ino: Ino) {
        self.set(ino, self.count(ino) + 1);
    }

    /// Returns whether those were the last holds on an inode with no name.
    pub fn remove(&mut self, ino: Ino, count: u64) -> bool {
        let left = self.count(ino).saturating_sub(count);
        self.set(ino, left);
        left == 0 && self.nameless.remove(&ino)
    }

    /// Whether `ino` lives on for its holds alone.
    pub fn is_nameless(&self, ino: Ino) -> bool {
        self.nameless.contains(&ino)
    }

    /// Notes that `ino` has lost its last name, and returns whether it is held.
    pub fn outlive_name(&mut self, ino: Ino) -> bool {
        let is_held = self.count(ino) > 0;
        self.nameless.extend(is_held.then_some(ino));
        is_held
    }

    pub fn all(&self) -> Vec<Ino> {
        let counts = self.groups.iter().flat_map(|(group, counts)| (group * GROUP..).zip(counts));
        counts.filter(|(_, count)| **count > 0).map(|(number, _)| Ino(number)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nameless_inode_lasts_until_its_last_hold_however_many_there_were() {
        let (mut holds, ino, neighbour) = (Holds::default(), Ino(70), Ino(71));
        holds.add(neighbour);
        assert!(!holds.outlive_name(ino));
        (0..1000).for_each(|_| holds.add(ino));
        assert!(holds.outlive_name(ino));
        for left in (1..1000).rev() {
            assert!(!holds.remove(ino, 1));
            assert_eq!((holds.count(ino), holds.count(neighbour)), (left, 1));
        }
        assert!(holds.remove(ino, 1) && !holds.remove(ino, 1) && !holds.remove(neighbour, 5));
        assert!(holds.groups.is_empty() && holds.large.is_empty());
    }
}
