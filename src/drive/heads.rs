//! Which disk of a mirror answers a read sooner.

use super::Costs;
use crate::address::Block;

/// The nearer head alone would leave the other far from a crowded place for ever. So a head is credited
/// with this share of the seeking that the other has done since it last moved, and comes once that pays.
const REGRET: f64 = 1.0 / 16.0;

/// One disk's prospects for one read. Places are blocks of its device.
#[derive(Clone, Copy, Debug, Default)]
pub struct Prospect {
    /// The time for the reads that it already has, and where they leave its head.
    pub backlog_ms: f64,
    pub head: Block,
    /// Where it has the blocks.
    pub place: Block,
}

impl Prospect {
    /// How long it is until the first block passes the head.
    pub fn wait_ms(&self, costs: &Costs) -> f64 {
        self.backlog_ms + costs.positioning_ms(self.head, self.place)
    }
}

/// The two heads of a mirror.
#[derive(Clone, Debug, Default)]
pub struct Heads {
    credit_ms: [f64; 2],
}

impl Heads {
    /// The index of the disk that is to make the read.
    pub fn choose(&mut self, costs: &Costs, disks: [Prospect; 2]) -> usize {
        let [first, second] = [0, 1].map(|index| disks[index].wait_ms(costs) - self.credit_ms[index]);
        let chosen = usize::from(second < first);
        let positioning_ms = costs.positioning_ms(disks[chosen].head, disks[chosen].place);
        self.credit_ms[chosen] = 0.0;
        self.credit_ms[1 - chosen] += REGRET * (positioning_ms - costs.revolution_ms / 2.0).max(0.0);
        chosen
    }

    /// Of `blocks` in a row that one disk can begin on after `own_ms`, and the other after `other_ms`:
    /// how many the first should read. They then end together, unless the second part is not worth a seek.
    pub fn first_part(costs: &Costs, blocks: u64, own_ms: f64, other: Prospect) -> u64 {
        let rest_ms = (costs.transfer_ms(blocks) + own_ms - other.wait_ms(costs)) / 2.0;
        // An idle disk gives its time for nothing. A busy one has other streams, which want long turns.
        let least_ms =
            if other.backlog_ms < costs.block_ms { costs.revolution_ms } else { costs.turn_ms() / 3.0 };
        if rest_ms < least_ms { blocks } else { blocks.saturating_sub((rest_ms / costs.block_ms) as u64) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::Profile;

    fn at(head: u64, place: u64) -> Prospect {
        Prospect { backlog_ms: 0.0, head: Block(head), place: Block(place) }
    }

    #[test]
    fn the_nearer_head_reads_unless_its_disk_is_busy() {
        let (costs, far) = (Costs::new(&Profile::default()), 100_000_000);
        assert_eq!(Heads::default().choose(&costs, [at(0, far), at(far - 9000, far)]), 1);
        assert_eq!(Heads::default().choose(&costs, [at(0, 9000), at(far - 9000, 9000)]), 0);
        let busy = Prospect { backlog_ms: 50.0, ..at(0, 9000) };
        assert_eq!(Heads::default().choose(&costs, [busy, at(far, 9000)]), 1);
    }

    #[test]
    fn a_head_that_rests_far_from_a_crowded_place_comes_to_it() {
        let (costs, far, mut heads) = (Costs::new(&Profile::default()), 100_000_000, Heads::default());
        let comes =
            (0..1000).position(|_| heads.choose(&costs, [at(far, far + 50_000), at(0, far + 50_000)]) == 1);
        assert!(comes.is_some_and(|reads| reads > 10), "{comes:?}");
    }

    #[test]
    fn a_long_read_is_shared_and_a_short_one_is_not() {
        let costs = Costs::new(&Profile::default());
        let part = |blocks| Heads::first_part(&costs, blocks, 0.0, at(0, 100_000));
        assert_eq!(part(costs.track), costs.track);
        assert!((5000..5500).contains(&part(10_000)));
    }
}
