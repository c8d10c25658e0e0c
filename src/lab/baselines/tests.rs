//! The named algorithms.

use super::*;
use crate::address::{Cylinder, Position};
use crate::drive::Profile;
use crate::layout::tests::{cylinders, visits_by};
use crate::layout::*;

const EFFORT: Effort = Effort::new(200_000, 5);

/// Sixty scattered cylinders, some far busier than others, mostly visited in a ring.
fn habit() -> Vec<Cylinder> {
    let steps =
        visits_by(6000, |[_, last], draw| if draw < 500 { (last + 1) % 60 } else { (draw % 60).pow(2) / 60 });
    cylinders(steps.iter().map(|step| step.0 * 37 % 61))
}

fn cost_of(algorithm: Algorithm, visits: &[Cylinder], count: u32, cost: &Cost) -> f64 {
    cost.total(&Markov::fit(visits), &arrange(algorithm, visits, count, cost, EFFORT).map)
}

#[test]
fn every_algorithm_repeatably_lowers_its_own_cost_within_the_disk() {
    let visits = habit();
    for algorithm in Algorithm::ALL {
        let cost = algorithm.cost(&Cost::Distance, 61);
        let map = arrange(algorithm, &visits, 61, &cost, EFFORT).map;
        let [before, after] =
            [&CylinderMap::default(), &map].map(|map| cost.total(&Markov::fit(&visits), map));
        assert!(after < 0.9 * before, "{algorithm:?}: {before} to {after}");
        assert!(map.displaced().iter().all(|(cylinder, position)| cylinder.0 < 61 && position.0 < 61));
        assert_eq!(arrange(algorithm, &visits, 61, &cost, EFFORT).map, map, "{algorithm:?}");
        assert_eq!(Algorithm::named(algorithm.name()), Some(algorithm));
    }
}

#[test]
fn energies_kept_move_by_move_equal_the_cost_counted_afresh() {
    use Algorithm::*;
    let visits = habit();
    for algorithm in [Anneal, Geist, CarsonGreedy, CarsonAnneal, CorbettAnneal, CorbettPlatter] {
        let plan = arrange(algorithm, &visits, 61, &Cost::Distance, EFFORT);
        let counted = algorithm.cost(&Cost::Distance, 61).total(&Markov::fit(&visits), &plan.map);
        assert_eq!(plan.curve.last(), Some(&counted), "{algorithm:?}");
    }
}

#[test]
fn our_annealer_is_no_worse_than_any_paper_by_any_cost() {
    let visits = habit();
    for cost in [Cost::Distance, Cost::Circular { positions: 61 }, Cost::time(&Profile::default(), 1 << 33)] {
        let ours = cost_of(Algorithm::Anneal, &visits, 61, &cost);
        for algorithm in Algorithm::ALL {
            assert!(ours <= 1.005 * cost_of(algorithm, &visits, 61, &cost), "{algorithm:?}");
        }
    }
}

#[test]
fn the_curve_of_a_search_by_time_is_all_in_milliseconds() {
    let curve =
        arrange(Algorithm::Anneal, &habit(), 61, &Cost::time(&Profile::default(), 4096), EFFORT).curve;
    assert!(curve.len() > 100 && curve.iter().all(|&energy| energy <= 1.5 * curve[0]));
}

#[test]
fn a_shuffled_path_is_put_back_in_line() {
    let path = cylinders((0..500).map(|n| n * 211 % 503));
    assert_eq!(cost_of(Algorithm::Anneal, &path, 503, &Cost::Distance), 499.0);
}

#[test]
fn a_shuffled_grid_beats_row_by_row() {
    let cell = |row: u32, column: u32| (row * 12 + column) * 59 % 149;
    let snake = |line: u32, step: u32| if line.is_multiple_of(2) { step } else { 11 - step };
    let across = (0..144).map(|n| cell(n / 12, snake(n / 12, n % 12)));
    let down = (0..144).map(|n| cell(11 - snake(n / 12, n % 12), n / 12));
    let visits = cylinders(across.chain(down));
    let by_rows = CylinderMap::from_pairs((0..149).map(|n| (Cylinder(n * 59 % 149), Position(n)))).unwrap();
    let plain = Cost::Distance.total(&Markov::fit(&visits), &by_rows);
    assert!(cost_of(Algorithm::Anneal, &visits, 149, &Cost::Distance) < 0.95 * plain);
}

#[test]
fn the_organ_pipe_puts_the_busiest_in_the_middle() {
    let visits = cylinders((0..5).flat_map(|n| std::iter::repeat_n(n, 5 - n as usize)));
    let map = arrange(Algorithm::OrganPipe, &visits, 5, &Cost::Distance, EFFORT).map;
    assert_eq!([0, 1, 2, 3, 4].map(|n| map.position(Cylinder(n)).0), [2, 1, 3, 0, 4]);
}

#[test]
fn the_chain_follows_the_likeliest_successor() {
    let map =
        arrange(Algorithm::CorbettChain, &cylinders([2, 0, 3, 1, 2, 0]), 4, &Cost::Distance, EFFORT).map;
    assert_eq!([2, 0, 3, 1].map(|n| map.position(Cylinder(n)).0), [0, 1, 2, 3]);
}

#[test]
fn tiny_traces_and_no_effort_give_a_permutation_of_the_disk() {
    for algorithm in Algorithm::ALL {
        for visits in [&[][..], &[3], &[3, 3], &[0, 3], &[3, 0, 3, 1]] {
            for (steps, cost) in [(0, Cost::Distance), (u64::MAX, Cost::Circular { positions: 4 })] {
                let plan =
                    arrange(algorithm, &cylinders(visits.iter().copied()), 4, &cost, Effort::new(steps, 0));
                assert!(plan.map.displaced().iter().all(|(_, position)| position.0 < 4));
            }
        }
    }
}
