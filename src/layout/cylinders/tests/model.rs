//! The Markov model, its order tests and the costs.

use super::{cylinders, visits_by};
use crate::address::{Cylinder, Position};
use crate::drive::Profile;
use crate::lab::baselines::order_tests;
use crate::layout::*;

#[test]
fn estimates_are_the_observed_frequencies() {
    let model = Markov::fit(&cylinders([1, 2, 1, 3, 1, 2, 2, 1, 1]));
    assert_eq!(model.visit_probability(Cylinder(1)), 0.5);
    assert_eq!(model.transition_probability(Cylinder(1), Cylinder(2)), 0.5);
    assert_eq!(model.transition_probability(Cylinder(3), Cylinder(1)), 1.0);
    assert_eq!(model.transition_probability(Cylinder(9), Cylinder(1)), 0.0);
}

#[test]
fn a_generated_workload_has_the_models_probabilities() {
    let model =
        Markov::fit(&visits_by(5000, |[_, last], draw| if draw < 700 { (last + 1) % 5 } else { draw % 5 }));
    let again = Markov::fit(&model.generate(3).take(100_000).collect::<Vec<_>>());
    for (from, to, _) in model.transitions() {
        assert!(
            (model.transition_probability(from, to) - again.transition_probability(from, to)).abs() < 0.02
        );
    }
}

#[test]
fn generating_survives_a_dead_end_and_an_empty_model() {
    assert_eq!(Markov::fit(&cylinders([1, 2, 3])).generate(0).take(50).count(), 50);
    assert_eq!(Markov::default().generate(0).count(), 0);
}

#[test]
fn the_order_tests_find_the_order_of_a_chain() {
    let rejected =
        |next: fn([u32; 2], u32) -> u32| order_tests(&visits_by(20_000, next)).map(|test| test.rejected());
    assert_eq!(rejected(|_, draw| draw % 8), [false, false]);
    assert_eq!(rejected(|[_, last], draw| if draw < 400 { (last + 1) % 8 } else { draw % 8 }), [true, false]);
    assert!(rejected(|[earlier, _], draw| if draw < 400 { (earlier + 1) % 8 } else { draw % 8 })[1]);
}

#[test]
fn chi_squared_matches_a_table_worked_in_full() {
    // Transitions: 0→0 twice, 0→1 once, 1→0 once, 1→1 twice. Every cell expects 1.5.
    let [test, _] = order_tests(&cylinders([0, 0, 0, 1, 1, 1, 0]));
    assert!((test.chi_squared - 4.0 * 0.25 / 1.5).abs() < 1e-12);
    assert_eq!((test.degrees, test.paper_degrees), (1.0, 2.0));
}

#[test]
fn a_short_trace_is_called_too_short() {
    let too_short = |len| order_tests(&visits_by(len, |_, draw| draw % 10)).map(|test| test.too_short());
    assert_eq!(
        [0, 100, 1000, 10_000].map(too_short),
        [[true, true], [true, true], [false, true], [false, false]]
    );
}

#[test]
fn corbetts_example_costs_41_and_23() {
    let model = Markov::fit(&cylinders("dcbadbcaadcadddbacba".bytes().map(|file| u32::from(file - b'a'))));
    let reversed = CylinderMap::from_pairs((0..4).map(|n| (Cylinder(n), Position(3 - n)))).unwrap();
    let cost = Cost::Circular { positions: 4 };
    assert_eq!([CylinderMap::default(), reversed].map(|map| cost.total(&model, &map)), [41.0, 23.0]);
}

#[test]
fn on_the_platter_three_cells_are_one_step_away_and_far_tracks_cost_a_turn() {
    let cost = Cost::Platter { columns: 4 };
    assert_eq!((0..32).filter(|&to| cost.between(9, to) == 1.0).collect::<Vec<_>>(), [6, 10, 14]);
    assert_eq!([9, 13, 18].map(|to| cost.between(9, to)), [0.0, 4.0, 5.0]);
}

#[test]
fn the_seek_table_follows_the_profile() {
    let (profile, cylinder_bytes) = (Profile::default(), 2 << 20);
    let cost = Cost::time(&profile, cylinder_bytes);
    for distance in [0, 1, 2, 255, 257, 9999, 400_001, u32::MAX] {
        let exact_ms = profile.seek_ms(u64::from(distance) * cylinder_bytes);
        assert!((cost.between(0, distance) - exact_ms).abs() <= exact_ms * 1e-3, "{distance}");
    }
}
