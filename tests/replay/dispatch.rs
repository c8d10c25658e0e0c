//! Arrivals, the queue and the idle arm.

use crate::workloads::*;
use annealfs::drive::{Drive, Policy, Profile};
use annealfs::lab::formats::{Pacing, Trace};
use annealfs::lab::replay::{IdleMove, Settings};
use annealfs::trace::Access;

fn at_once(trace: Trace) -> Trace {
    trace.accesses.into_iter().map(|access| Access { time_s: 0.0, ..access }).collect::<Vec<_>>().into()
}

#[test]
fn none_issues_the_traced_bytes_at_the_traced_times_in_an_open_or_a_closed_loop() {
    for pacing in [Pacing::Open, Pacing::Closed] {
        let mut trace = Trace { pacing, ..reads(scattered(300, 1)) };
        trace
            .accesses
            .iter_mut()
            .for_each(|access| (access.offset, access.size) = (access.offset + 512, 70_000));
        let (mut drive, mut arrival_ms) = (Drive::new(&Profile::default()), 0.0);
        for (access, outcome) in trace.accesses.iter().zip(outcomes(&trace, &as_traced())) {
            let service = drive.serve(arrival_ms, access.offset, access.size.into(), false);
            assert!((service.total_ms - f64::from(outcome.service_ms)).abs() < 1e-3, "{pacing:?}");
            arrival_ms = 50.3 + if pacing == Pacing::Closed { service.done_ms } else { arrival_ms };
        }
    }
}

#[test]
fn a_burst_waits_in_the_queue_unless_the_loop_is_closed() {
    let burst = at_once(reads(scattered(500, 1)));
    let open = &scores(&burst, &as_traced())[0];
    assert!((open.worst_response_ms / (500.0 * open.mean_service_ms) - 1.0).abs() < 1e-6);
    let closed = &scores(&Trace { pacing: Pacing::Closed, ..burst }, &as_traced())[0];
    assert!((closed.mean_response_ms - closed.mean_service_ms).abs() < 1e-3);
}

#[test]
fn schedulers_raise_utilisation_at_the_price_of_the_worst_response() {
    let settings =
        Settings { schedulers: Policy::all().to_vec(), saturate: true, queue_depth: 32, ..as_traced() };
    let all = scores(&reads(scattered(3000, 1)), &settings);
    let of = |name: &str| all.iter().find(|score| score.scheduler == name).unwrap();
    assert!(all[1..].iter().all(|score| score.utilisation > of("fcfs").utilisation));
    assert!(of("stf").utilisation > of("ssf").utilisation);
    assert!(of("stf").worst_response_ms > of("fcfs").worst_response_ms);
    assert!(of("wstf").worst_response_ms < of("stf").worst_response_ms);
}

#[test]
fn a_queue_of_one_leaves_a_scheduler_no_choice() {
    let settings = Settings { schedulers: vec![Policy::Fcfs, Policy::Stf], queue_depth: 1, ..as_traced() };
    let both = scores(&at_once(reads(scattered(300, 1))), &settings);
    assert_eq!(both[0].mean_service_ms, both[1].mean_service_ms);
}

#[test]
fn idle_moves_save_seeking_only_when_there_is_idle_time() {
    let settings =
        Settings { idle_moves: vec![IdleMove::None, IdleMove::Centre, IdleMove::Ideal], ..as_traced() };
    let trace = reads(scattered(2000, 1));
    let idle = scores(&trace, &settings);
    let centre = idle[1].mean_seek_distance / idle[0].mean_seek_distance;
    assert!((0.7..0.8).contains(&centre), "a quarter of the disk against a third, but {centre}");
    assert!(idle[2].mean_seek_ms < 0.01);
    let busy = scores(&at_once(trace), &settings);
    assert!(busy.iter().all(|score| score.mean_seek_ms == busy[0].mean_seek_ms));
}
