//! Corbett's caches and his read-ahead.

use crate::workloads::*;
use annealfs::lab::replay::{Cache, Eviction, Settings};

fn cached(eviction: Eviction, blocks: u64, read_ahead: bool) -> Settings {
    Settings { caches: vec![Some(Cache { eviction, bytes: blocks * BLOCK, read_ahead })], ..as_traced() }
}

fn hits(blocks: &[u64], eviction: Eviction, capacity: u64) -> u64 {
    scores(&reads(blocks.iter().copied()), &cached(eviction, capacity, false))[0].hits
}

#[test]
fn lru_keeps_a_block_in_use_that_fifo_drops() {
    let blocks = [1, 2, 1, 3, 1, 4, 1, 5, 1];
    assert_eq!([Eviction::Lru, Eviction::Fifo].map(|eviction| hits(&blocks, eviction, 2)), [4, 2]);
}

#[test]
fn random_and_conditional_eviction_survive_a_loop_that_defeats_lru() {
    let blocks = habit(11, 50, 1);
    assert_eq!(hits(&blocks, Eviction::Lru, 10), 0);
    assert!(hits(&blocks, Eviction::Random, 10) > 300);
    assert!(hits(&blocks, Eviction::Conditional, 10) > 200);
}

#[test]
fn no_cache_holds_more_than_its_size() {
    for eviction in [Eviction::Random, Eviction::Fifo, Eviction::Lru, Eviction::Conditional] {
        assert_eq!(hits(&habit(100, 2, 1), eviction, 100), 100);
        assert!(hits(&habit(100, 2, 1), eviction, 10) <= 10);
    }
}

#[test]
fn read_ahead_hides_the_wait_but_not_the_work() {
    let trace = reads(habit(200, 10, 1));
    let [plain, ahead] =
        [false, true].map(|ahead| scores(&trace, &cached(Eviction::Lru, 10, ahead)).remove(0));
    assert!(ahead.mean_response_ms < 0.2 * plain.mean_response_ms);
    assert!(ahead.mean_service_ms > 0.9 * plain.mean_service_ms);
}

#[test]
fn a_hit_on_data_that_is_still_on_its_way_waits_for_it() {
    let mut trace = reads(habit(200, 2, 1));
    trace.accesses[301].time_s = trace.accesses[300].time_s;
    let outcomes = outcomes(&trace, &cached(Eviction::Lru, 10, true));
    assert_eq!(outcomes[300].response_ms, 0.0);
    assert!(
        (outcomes[301].response_ms - outcomes[300].service_ms).abs() < 1e-3
            && outcomes[301].response_ms > 1.0
    );
}
