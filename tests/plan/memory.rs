//! A mount plans beside its caches, so the largest model that its log can give must plan in little memory.

#[path = "../damage/hostile/memory.rs"]
mod allocator;

use annealfs::address::{Cylinder, Physical, Span};
use annealfs::drive::Profile;
use annealfs::layout::{Cost, CylinderMap, Effort, Markov, Placement, plan_cylinders};
use rand::prelude::*;

const CYLINDERS: u32 = 100_000;
const TRANSITIONS: usize = 700_000;

#[test]
fn the_largest_model_is_planned_in_under_50_mib() {
    // Steps anywhere give a graph whose edges never merge, the worst for memory. Short ones give one to gain from.
    for reach in [CYLINDERS, 40] {
        let (mut random, mut model, mut at) = (StdRng::seed_from_u64(1), Markov::default(), 0);
        let scattered = |index: u32| Cylinder((u64::from(index) * 48_271 % u64::from(CYLINDERS)) as u32 * 4);
        for _ in 0..TRANSITIONS {
            let next = (at + random.random_range(1..reach)) % CYLINDERS;
            model.observe(scattered(at), scattered(next), 1.0);
            at = next;
        }
        let placement = Placement {
            origin: Physical(0),
            cylinder_blocks: 512,
            cylinders: 4 * CYLINDERS,
            hot_area: Span::default(),
            map: Default::default(),
            hot: Default::default(),
        };
        let (profile, mut map) = (Profile::default(), CylinderMap::default());
        let peak_bytes = allocator::peak_bytes(|| {
            map = plan_cylinders(&model, &placement, &[], &profile, &|_| 0.01, Effort::new(2_000_000, 1)).map;
        });
        let total_ms = |map| Cost::time(&profile, 2 << 20).total(&model, map);
        let kept = total_ms(&map) / total_ms(&placement.map);
        println!("reach {reach}: {} MiB, {kept:.3} of the seeking is left", peak_bytes >> 20);
        assert!(peak_bytes < 50 << 20 && kept < 0.6);
    }
}
