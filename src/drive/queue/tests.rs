use super::*;
use crate::drive::tests::{CYLINDER, simple};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// The order in which `cylinders` are served after cylinder 50, and the cylinders that the arm crosses.
fn sweep(policy: Policy, cylinders: &[u64]) -> (Vec<u64>, u64) {
    let profile = simple("");
    let (mut queue, mut drive) = (Queue::new(policy, &profile), Drive::new(&profile));
    let (mut order, mut distance) = (Vec::new(), 0);
    for batch in [&[50], cylinders] {
        for &cylinder in batch {
            queue.push(0.0, cylinder * CYLINDER, 512, false, cylinder);
        }
        while let Some(cylinder) = queue.pop(0.0, &mut drive) {
            distance += drive.serve(0.0, cylinder * CYLINDER, 512, false).seek_distance;
            order.push(cylinder);
        }
    }
    (order.split_off(1), distance - 50)
}

/// Keeps `depth` random reads waiting. Returns the mean service time and the worst response time.
fn under_load(policy: Policy, depth: usize) -> (f64, f64) {
    const REQUESTS: usize = 6000;
    let (profile, mut random) = (Profile::named("st41601n").unwrap(), StdRng::seed_from_u64(1));
    let (mut queue, mut drive) = (Queue::new(policy, &profile), Drive::new(&profile));
    let (mut now_ms, mut worst_ms, mut served) = (0.0, 0.0_f64, Vec::new());
    loop {
        while queue.len() < depth && served.len() + queue.len() < REQUESTS {
            let offset = random.random_range(0..profile.capacity_bytes() / 4096) * 4096;
            queue.push(now_ms, offset, 4096, false, (served.len() + queue.len(), offset, now_ms));
        }
        let Some((number, offset, since_ms)) = queue.pop(now_ms, &mut drive) else { break };
        now_ms = drive.serve(now_ms, offset, 4096, false).done_ms;
        worst_ms = worst_ms.max(now_ms - since_ms);
        served.push(number);
    }
    served.sort_unstable();
    assert!(served.into_iter().eq(0..REQUESTS), "{policy} lost or repeated a request");
    (now_ms / REQUESTS as f64, worst_ms)
}

#[test]
fn seek_policies_give_their_textbook_orders() {
    let cylinders = [80, 10, 45, 60, 30];
    assert_eq!(sweep(Policy::Fcfs, &cylinders), (vec![80, 10, 45, 60, 30], 180));
    assert_eq!(sweep(Policy::Ssf, &[80, 10, 45, 62, 30]), (vec![45, 30, 10, 62, 80], 110));
    assert_eq!(sweep(Policy::Look, &cylinders), (vec![60, 80, 45, 30, 10], 100));
    assert_eq!(sweep(Policy::Scan, &cylinders), (vec![60, 80, 45, 30, 10], 138));
    assert_eq!(sweep(Policy::Clook, &cylinders), (vec![60, 80, 10, 30, 45], 135));
    assert_eq!(sweep(Policy::Cscan, &cylinders), (vec![60, 80, 10, 30, 45], 193));
}

#[test]
fn wscan_serves_its_window_without_moving_it() {
    let profile = simple("");
    let (mut queue, mut drive) = (Queue::new(Policy::Wscan, &profile), Drive::new(&profile));
    let (head, window) = (50 * CYLINDER, profile.capacity_bytes() / WINDOWS);
    let mut order = Vec::new();
    for batch in [&[head][..], &[head - window - 512, head + CYLINDER, head - window]] {
        batch.iter().for_each(|&offset| queue.push(0.0, offset, 512, false, offset));
        order.extend(std::iter::from_fn(|| queue.pop(0.0, &mut drive)));
    }
    assert_eq!(order, [head, head - window, head + CYLINDER, head - window - 512]);
}

#[test]
fn a_busy_window_does_not_hold_wscan_for_ever() {
    let profile = simple("");
    let (mut queue, mut drive) = (Queue::new(Policy::Wscan, &profile), Drive::new(&profile));
    queue.push(0.0, 1024, 512, false, "first");
    queue.push(0.0, CYLINDER, 512, false, "ahead");
    assert_eq!(queue.pop(0.0, &mut drive), Some("first"));
    assert!((0..=LONGEST_STAY).any(|_| {
        queue.push(0.0, 512, 512, false, "behind");
        queue.pop(0.0, &mut drive) == Some("ahead")
    }));
}

#[test]
fn stf_chooses_what_trying_every_request_would() {
    let (profile, mut random) = (simple("[overhead]\nread_miss_ms = [0.3, 0.3]"), StdRng::seed_from_u64(2));
    let (mut queue, mut drive) = (Queue::new(Policy::Stf, &profile), Drive::new(&profile));
    let mut waiting: Vec<u64> = (0..60).map(|_| random.random_range(0..20_000) * 512).collect();
    waiting.iter().for_each(|&offset| queue.push(0.0, offset, 512, false, offset));
    while let Some(chosen) = queue.pop(0.0, &mut drive) {
        let times_ms = waiting.iter().map(|&offset| drive.clone().serve(0.0, offset, 512, false).total_ms);
        let least_ms = times_ms.fold(f64::INFINITY, f64::min);
        assert!(drive.serve(0.0, chosen, 512, false).total_ms < least_ms + 1e-6);
        waiting.swap_remove(waiting.iter().position(|&offset| offset == chosen).unwrap());
    }
    assert!(waiting.is_empty());
}

#[test]
fn stf_takes_a_distant_cache_hit_first() {
    let profile = Profile::default();
    let (mut queue, mut drive) = (Queue::new(Policy::Stf, &profile), Drive::new(&profile));
    drive.serve(0.0, 900 << 30, 4096, false);
    drive.serve(0.0, 0, 4096, false);
    for offset in (1..=900).map(|gibibytes| gibibytes << 30) {
        queue.push(0.0, offset, 4096, false, offset);
    }
    assert_eq!(queue.pop(0.0, &mut drive), Some(900 << 30));
}

#[test]
fn every_policy_beats_arrival_order_and_rotation_awareness_beats_seeks_alone() {
    let (arrival_ms, _) = under_load(Policy::Fcfs, 100);
    let (seeks_ms, _) = under_load(Policy::Ssf, 100);
    for &policy in &Policy::all()[1..] {
        let rotation_aware = matches!(policy, Policy::Stf | Policy::Gstf | Policy::Wstf);
        let bound_ms = if rotation_aware { 0.9 * seeks_ms } else { 0.7 * arrival_ms };
        assert!(under_load(policy, 100).0 < bound_ms, "{policy}");
    }
}

#[test]
fn grouping_and_weighting_shorten_the_worst_wait() {
    let (_, greedy_ms) = under_load(Policy::Stf, 100);
    for policy in [Policy::Gstf, Policy::Wstf] {
        let (_, worst_ms) = under_load(policy, 100);
        assert!(worst_ms < 0.7 * greedy_ms, "{policy}: {worst_ms} against {greedy_ms}");
    }
}

#[test]
fn requests_beyond_the_disk_or_for_one_place_all_come_back() {
    let profile = simple("");
    for &policy in Policy::all() {
        assert_eq!(policy.to_string().to_uppercase().parse(), Ok(policy));
        let (mut queue, mut drive) = (Queue::new(policy, &profile), Drive::new(&profile));
        for offset in [u64::MAX, 0, 0, u64::MAX, 512, 512] {
            queue.push(0.0, offset, 512, false, ());
        }
        assert_eq!(std::iter::from_fn(|| queue.pop(0.0, &mut drive)).count(), 6, "{policy}");
    }
}
