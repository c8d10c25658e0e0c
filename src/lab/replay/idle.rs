//! Moves of the arm while the drive has nothing to do, after Akyürek and Salem.

use crate::drive::Profile;

/// Where the arm goes when the drive is idle. Both moves know how long the pause will last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum IdleMove {
    /// It stays
    #[default]
    None,
    /// Towards the next request, which no real drive knows: a bound on what moving can gain
    Ideal,
    /// Towards the centre of the traced disk
    #[value(alias = "center")]
    Centre,
}

/// How far from `head` towards `target` the arm gets in `idle_ms`, or `None` if it stays in its cylinder.
pub(super) fn reach(profile: &Profile, head: u64, target: u64, idle_ms: f64) -> Option<u64> {
    let cylinder_bytes = (profile.capacity_bytes() / profile.cylinders()).max(1);
    let (mut reached, mut limit) = (0, head.abs_diff(target));
    if profile.seek_ms(limit) <= idle_ms {
        reached = limit;
    }
    while limit - reached > cylinder_bytes {
        let middle = reached.midpoint(limit);
        if profile.seek_ms(middle) <= idle_ms { reached = middle } else { limit = middle }
    }
    (reached >= cylinder_bytes).then(|| if target > head { head + reached } else { head - reached })
}
