//! What layouts gain, and that they pay for all they do.

use crate::workloads::*;
use annealfs::drive::Profile;
use annealfs::lab::replay::{Disk, HotSize, Layout, Periods, Replay, Settings, generate};
use annealfs::layout::Markov;
use annealfs::trace::Access;
use std::time::Duration;

#[test]
fn every_layout_shortens_the_seeks_between_busy_places() {
    let blocks = busy_places(300, 1).repeat(8);
    let all = scores(&reads(blocks), &Settings { layouts: Layout::all().collect(), ..with_layouts(&[]) });
    assert_eq!(all.len(), 16);
    // Corbett's platter is not this drive: it is free to spread its cylinders.
    for score in all[1..].iter().filter(|score| score.name != "corbett-2d") {
        assert!(score.mean_seek_distance < all[0].mean_seek_distance / 2.0, "{score:?}");
        assert!(score.moves.drive_s > 0.0, "{score:?}");
    }
}

#[test]
fn auto_streams_a_habit_and_is_charged_for_reading_ahead() {
    let auto = &scores(&reads(habit(1500, 6, 1)), &with_layouts(&["auto"]))[0];
    assert!(auto.service_change < -0.8, "{auto:?}");
    assert!(auto.hits > 4000, "{auto:?}");
    assert!(auto.mean_read_ahead_ms > 0.0 && auto.mean_read_ahead_ms <= auto.mean_service_ms);
}

#[test]
fn auto_does_no_harm_without_a_pattern_or_to_a_scan() {
    for blocks in [
        scattered(6000, 1),
        scattered(300, 2),
        (0..6000).collect(),
        (0..6000).map(|step| step * 16).collect(),
    ] {
        let auto = &scores(&reads(blocks), &with_layouts(&["auto"]))[0];
        assert!(auto.service_change <= 0.02, "{auto:?}");
    }
}

#[test]
fn auto_reads_around_clustered_reads_and_says_that_no_move_earned_that() {
    let blocks = scattered(400, 1).into_iter().map(|block| block / 64 * 64).collect::<Vec<_>>();
    let clustered = blocks.chunks(40).flat_map(|places| {
        [50, 10, 30, 0].into_iter().flat_map(move |offset| places.iter().map(move |place| place + offset))
    });
    let auto = &scores(&reads(clustered), &with_layouts(&["auto"]))[0];
    assert!(auto.service_change < -0.4 && auto.unmoved_change < -0.4, "{auto:?}");
    assert!(auto.verdict().contains("reading around"), "{}", auto.verdict());
}

#[test]
fn only_an_oracle_gains_from_what_the_scored_half_holds() {
    let trace = reads([habit(500, 4, 1), habit(500, 4, 2)].concat());
    let settings = with_layouts(&["auto", "hot-serial"]);
    assert!(scores(&trace, &settings).iter().all(|score| score.service_change > -0.05));
    assert!(
        scores(&trace, &Settings { oracle: true, ..settings })
            .iter()
            .all(|score| score.service_change < -0.5)
    );
}

#[test]
fn retraining_follows_a_habit_that_changes() {
    let trace = reads([habit(500, 2, 1), habit(500, 6, 2)].concat());
    let change = |periods| {
        let settings = Settings { periods, warmup: Some(0.25), ..with_layouts(&["hot-serial"]) };
        scores(&trace, &settings)[0].service_change
    };
    assert!(change(Periods::Once) > -0.05);
    assert!(change(Periods::Count(4)) < -0.4);
}

#[test]
fn periods_of_time_skip_those_without_requests() {
    let mut trace = reads(0..6);
    trace
        .accesses
        .iter_mut()
        .zip([0.0, 9.0, 10.0, 55.0, 56.0, 61.0])
        .for_each(|(access, time_s)| access.time_s = time_s);
    let settings = Settings { periods: Periods::Every(Duration::from_secs(10)), ..Settings::default() };
    assert_eq!(Replay::new(&trace, &Profile::default(), &settings).unwrap().periods, [2..3, 3..5, 5..6]);
}

#[test]
fn a_larger_hot_area_and_more_counters_gain_more() {
    let trace = reads(habit(1000, 4, 1));
    let hot_sizes = [100, 500, 1000].map(|blocks| HotSize::Bytes(blocks * BLOCK)).to_vec();
    let sweep = scores(&trace, &Settings { hot_sizes, ..with_layouts(&["hot-serial"]) });
    assert_eq!(sweep.iter().map(|score| score.moves.hot_blocks).collect::<Vec<_>>(), [100, 500, 1000]);
    assert!(sweep.is_sorted_by(|a, b| a.mean_service_ms > b.mean_service_ms));
    let counted = scores(
        &trace,
        &Settings { counters: Some(50), ..with_layouts(&["hot-serial", "hot-serial-bounded"]) },
    );
    assert_eq!([counted[0].moves.hot_blocks, counted[1].moves.hot_blocks], [1000, 50]);
}

#[test]
fn a_request_that_is_partly_moved_pays_for_both_pieces() {
    let mut trace = reads(habit(200, 2, 1));
    trace.accesses[200..].iter_mut().for_each(|access| access.size *= 2);
    let both = scores(&trace, &with_layouts(&["none", "hot-serial"]));
    assert_eq!([both[0].split_requests, both[1].split_requests], [0, 200]);
    assert!(both[1].service_change > 0.2 && both[1].payback_requests.is_none(), "{:?}", both[1]);
}

#[test]
fn payback_is_the_cost_of_moving_over_the_saving() {
    let both = scores(&reads(busy_places(2000, 1)), &with_layouts(&["none", "organ-pipe"]));
    let (moves, saved_ms) = (both[1].moves, both[0].mean_service_ms - both[1].mean_service_ms);
    assert!(moves.drive_s * 1000.0 > Profile::default().transfer_ms(moves.copied_bytes));
    assert_eq!(both[1].payback_requests, Some((moves.drive_s * 1000.0 / saved_ms).ceil()));
}

#[test]
fn a_generated_workload_has_the_transitions_of_its_model() {
    let trace = reads(busy_places(100, 1));
    let disk = Disk::new(&trace.accesses, &Profile::default(), None).unwrap();
    let generated = generate(&trace, &disk, 20_000, 1).accesses;
    assert_eq!(generated.len(), 20_000);
    let [fitted, refitted] =
        [&trace.accesses, &generated].map(|accesses: &Vec<Access>| Markov::fit(&disk.visits(accesses)));
    for (from, to, _) in fitted.transitions() {
        assert!(
            (fitted.transition_probability(from, to) - refitted.transition_probability(from, to)).abs()
                < 0.15
        );
    }
}

#[test]
fn auto_does_no_harm_when_scattered_reads_turn_into_a_scan() {
    for spacing in [2, 16] {
        let blocks = (0..3000).map(|step| step * 1237 % 1000 * spacing).chain(0..3000 * spacing / 2);
        let settings = Settings {
            warmup: Some(2.0 / (2.0 + spacing as f64)),
            hot_sizes: vec![HotSize::Share(1.0)],
            ..with_layouts(&["auto"])
        };
        let auto = &scores(&reads(blocks), &settings)[0];
        assert!(auto.service_change <= 0.02, "{auto:?}");
    }
}
