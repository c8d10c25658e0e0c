//! The plan of a mount.

use crate::address::{BLOCK_BYTES, Cylinder, Physical, Span};
use crate::drive::Profile;
use crate::layout::*;
use std::sync::Arc;

const CYLINDERS: u32 = 500_000;
const CYLINDER_BLOCKS: u64 = 512;

fn placement(map: CylinderMap) -> Placement {
    Placement {
        origin: Physical(0),
        cylinder_blocks: CYLINDER_BLOCKS,
        cylinders: CYLINDERS,
        hot_area: Span::default(),
        map: Arc::new(map),
        hot: Arc::default(),
    }
}

fn dozen() -> Vec<Cylinder> {
    (0..12).map(|n| Cylinder(1000 + n * 5 % 12 * 41_000)).collect()
}

fn habit(cylinders: &[Cylinder]) -> Markov {
    Markov::fit(&cylinders.repeat(100))
}

fn plan(
    model: &Markov,
    from: &CylinderMap,
    pinned: &[Cylinder],
    fare: &dyn Fn(Cylinder) -> f64,
) -> CylinderPlan {
    plan_cylinders(
        model,
        &placement(from.clone()),
        pinned,
        &Profile::default(),
        fare,
        Effort::new(100_000, 1),
    )
}

fn spread(map: &CylinderMap, cylinders: &[Cylinder]) -> u32 {
    let positions = || cylinders.iter().map(|&cylinder| map.position(cylinder).0);
    positions().max().unwrap() - positions().min().unwrap() + 1
}

#[test]
fn a_dozen_far_cylinders_end_side_by_side_and_little_else_moves() {
    let planned = plan(&habit(&dozen()), &CylinderMap::default(), &[], &|_| 10.0);
    assert_eq!(spread(&planned.map, &dozen()), 12);
    assert!(planned.map.displaced().len() <= 24);
}

#[test]
fn the_curve_ends_at_the_seek_time_plus_the_charge_for_every_moved_cylinder() {
    let model = habit(&dozen());
    let planned = plan(&model, &CylinderMap::default(), &[], &|_| 10.0);
    let cost = Cost::time(&Profile::default(), CYLINDER_BLOCKS * BLOCK_BYTES);
    let expected = cost.total(&model, &planned.map) + 10.0 * planned.map.displaced().len() as f64;
    assert!((planned.curve.last().unwrap() - expected).abs() < 1e-3);
    assert!((planned.curve[0] - cost.total(&model, &CylinderMap::default())).abs() < 1e-3);
}

#[test]
fn nothing_moves_when_moving_costs_more_than_it_saves() {
    assert_eq!(plan(&habit(&dozen()), &CylinderMap::default(), &[], &|_| 1e6).map, CylinderMap::default());
}

#[test]
fn a_second_plan_on_the_same_habit_moves_nothing() {
    let model = habit(&dozen());
    let first = plan(&model, &CylinderMap::default(), &[], &|_| 50.0).map;
    assert_eq!(plan(&model, &first, &[], &|_| 50.0).map, first);
}

#[test]
fn pinned_cylinders_stay_and_the_others_come_to_them() {
    let anchor = dozen()[0];
    let pinned = [anchor, Cylinder(anchor.0 + 1), Cylinder(anchor.0 - 2)];
    let planned = plan(&habit(&dozen()), &CylinderMap::default(), &pinned, &|_| 10.0);
    assert!(pinned.iter().all(|&cylinder| planned.map.position(cylinder).0 == cylinder.0));
    assert!(spread(&planned.map, &dozen()) <= 24);
}

#[test]
fn a_dear_unvisited_cylinder_is_not_pushed_out() {
    let busy = dozen();
    let fare = |cylinder: Cylinder| if cylinder.0 % 2 == 1 { 1e6 } else { 1.0 };
    let planned = plan(&habit(&busy), &CylinderMap::default(), &[], &fare);
    assert!(planned.map.displaced().iter().all(|(cylinder, _)| cylinder.0 % 2 == 0));
    assert!(spread(&planned.map, &busy) <= 48);
}

#[test]
fn cylinders_that_transfers_run_across_stay_in_line() {
    let mut model = Markov::default();
    let files = [9000, 400_000, 120_000, 300_000];
    for (index, &first) in files.iter().enumerate() {
        (first..first + 5).for_each(|from| model.observe_crossing(Cylinder(from), 100.0));
        model.observe(Cylinder(first + 5), Cylinder(files[(index + 1) % 4]), 100.0);
    }
    let map = plan(&model, &CylinderMap::default(), &[], &|_| 5.0).map;
    for from in files.iter().flat_map(|&first| first..first + 5) {
        assert_eq!(map.position(Cylinder(from)).0 + 1, map.position(Cylinder(from + 1)).0);
    }
    assert!(spread(&map, &files.map(Cylinder)) <= 48);
}

#[test]
fn an_empty_model_or_a_stop_at_once_still_gives_a_plan() {
    assert_eq!(plan(&Markov::default(), &CylinderMap::default(), &[], &|_| 0.0).map, CylinderMap::default());
    let effort = Effort { pace: Some(&|_| 1.0), ..Effort::new(u64::MAX, 1) };
    let many: Vec<_> = (0..3000).map(|n| Cylinder(n * 7919 % CYLINDERS)).collect();
    let start = placement(CylinderMap::default());
    let planned = plan_cylinders(&habit(&many), &start, &[], &Profile::default(), &|_| 0.0, effort);
    assert!(planned.curve.last() <= planned.curve.first());
}
