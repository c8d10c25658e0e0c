use super::*;
use crate::address::{BLOCK_BYTES, Physical};
use crate::drive::Drive;
use crate::layout::{HotRun, Placement};
use crate::trace::{Access, Op};
use rand::prelude::*;

const BLOCKS: u64 = 1 << 26;
const HOT_AREA: Span = Span::new(Block(0), 1 << 18);
const PROGRAM: u16 = 7;

fn scattered(count: usize, seed: u64) -> Vec<Span> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..count).map(|_| Span::new(Block(random.random_range(HOT_AREA.len / 4..BLOCKS / 4) * 4), 2)).collect()
}

/// The policy of a volume whose hot area has these chains, all of one program.
fn with_chains(chains: &[&[Span]]) -> Traced {
    let lay = |(serial, homes): (usize, &&[Span])| {
        HotRun::lay_down(
            homes.iter().copied(),
            Slot(serial as u64 * 100_000),
            chain_number(PROGRAM, serial as u16),
        )
    };
    let hot = Arc::new(HotTable::new(chains.iter().enumerate().flat_map(lay).collect()).unwrap());
    let map = Arc::default();
    let placement = Placement {
        origin: Physical(0),
        cylinder_blocks: BLOCKS,
        cylinders: 1,
        hot_area: HOT_AREA,
        map,
        hot,
    };
    Traced { program: PROGRAM, ..Traced::new(&placement, &Profile::default()) }
}

#[derive(Debug, Default)]
struct Cost {
    time_ms: f64,
    blocks: u64,
    hot_blocks: u64,
}

fn cost(traced: &mut Traced, reads: &[Span]) -> Cost {
    let (mut drive, mut route, mut cost) =
        (Drive::new(&Profile::default()), Route::default(), Cost::default());
    for read in reads {
        let (offset, size) = (read.start.offset(), (read.len * BLOCK_BYTES) as u32);
        traced.route(
            Access { time_s: cost.time_ms / 1000.0, op: Op::Read, offset, size, stream: 1 },
            &mut route,
        );
        for bytes in route.drain() {
            let blocks = (bytes.end - bytes.start) / BLOCK_BYTES;
            cost.time_ms = drive.serve(cost.time_ms, bytes.start, bytes.end - bytes.start, false).done_ms;
            cost.blocks += blocks;
            cost.hot_blocks += if bytes.start < HOT_AREA.end().offset() { blocks } else { 0 };
        }
    }
    cost
}

fn ratio(chains: &[&[Span]], reads: &[Span]) -> f64 {
    cost(&mut with_chains(chains), reads).time_ms / cost(&mut with_chains(&[]), reads).time_ms
}

#[test]
fn a_chain_is_streamed_once_and_no_further_than_its_end() {
    let (habit, other) = (scattered(5000, 1), scattered(500, 2));
    let cost = cost(&mut with_chains(&[&habit, &other]), &habit);
    assert!(cost.time_ms < 400.0 && cost.blocks <= 10_000 && cost.hot_blocks == cost.blocks, "{cost:?}");
}

#[test]
fn skips_reordering_and_a_second_start_do_not_stop_the_stream() {
    let (habit, mut random) = (scattered(5000, 1), StdRng::seed_from_u64(1));
    let mut start: Vec<Span> = habit.iter().copied().filter(|_| random.random_bool(0.7)).collect();
    start.chunks_mut(20).for_each(|chunk| chunk.shuffle(&mut random));
    assert!(ratio(&[&habit], &start.repeat(2)) < 0.03);
}

#[test]
fn a_set_that_is_read_in_another_order_is_soon_fetched_whole() {
    let habit = scattered(2000, 1);
    let mut shuffled = habit.clone();
    shuffled.shuffle(&mut StdRng::seed_from_u64(1));
    assert!(ratio(&[&habit], &shuffled) < 0.1);
}

#[test]
fn each_order_of_the_same_blocks_follows_its_own_chain() {
    let first = scattered(3000, 1);
    let second: Vec<Span> = first.iter().rev().copied().collect();
    for start in [&first, &second] {
        assert!(cost(&mut with_chains(&[&first, &second]), start).blocks < 7000);
    }
}

#[test]
fn wrong_habits_cost_random_reads_next_to_nothing() {
    let (all, mut random) = (scattered(200_000, 1), StdRng::seed_from_u64(2));
    for share in [100, 10, 4] {
        let reads: Vec<Span> = (0..3000).map(|_| *all.choose(&mut random).unwrap()).collect();
        let ratio = ratio(&[&all[..all.len() / share]], &reads);
        assert!(ratio < 1.02, "{ratio} with one block in {share} hot");
    }
}

#[test]
fn a_scan_reads_at_home() {
    let mut habit: Vec<Span> = (0..2000).map(|step| Span::new(Block((1 << 20) + step * 16), 1)).collect();
    habit.shuffle(&mut StdRng::seed_from_u64(1));
    let scan: Vec<Span> = Span::new(Block(1 << 20), 32_000).chunks(32).collect();
    assert!(ratio(&[&habit], &scan) < 1.02);
}

#[test]
fn a_block_that_was_written_is_read_at_home_even_if_it_was_read_ahead() {
    let habit = scattered(100, 1);
    let (mut traced, mut route) = (with_chains(&[&habit]), Route::default());
    cost(&mut traced, &habit[..10]);
    let access = |op| Access { time_s: 1.0, op, offset: habit[11].start.offset(), size: 4096, stream: 1 };
    traced.route(access(Op::Write), &mut Route::default());
    traced.route(access(Op::Read), &mut route);
    assert_eq!((route.direct.len(), route.uses.len()), (1, 0));
    assert_eq!(traced.copies.current().blocks(), 199);
}

#[test]
fn neighbours_are_read_where_reads_cluster_and_not_where_they_scatter() {
    let mut random = StdRng::seed_from_u64(3);
    let mut within = |blocks: u64| -> Vec<Span> {
        (0..2000).map(|_| Span::new(Block(HOT_AREA.len + random.random_range(0..blocks)), 1)).collect()
    };
    let mut traced = with_chains(&[]);
    assert_eq!(cost(&mut traced, &within(1 << 24)).blocks, 2000);
    assert!(cost(&mut traced, &within(12_000)).time_ms < 4000.0);
    assert!(cost(&mut traced, &within(1 << 25)).blocks < 20_000);
}

#[test]
fn a_scan_goes_over_displaced_blocks_and_fetches_them_in_the_order_of_the_disk() {
    let (home, log, mut random) = (Block(1 << 20), Block(1 << 22), StdRng::seed_from_u64(4));
    let mut pieces: Vec<Piece> =
        (0..40_000).map(|first| Piece { first, span: Span::new(home + first, 1) }).collect();
    for (block, place) in rand::seq::index::sample(&mut random, pieces.len(), 3000).into_iter().zip(0..) {
        pieces[block].span.start = log + place;
    }
    let Traced { mut policy, mut neighbours, copies, .. } = with_chains(&[]);
    let (mut drive, mut time_ms) = (Drive::new(&Profile::default()), 0.0);
    for part in pieces.chunks(32) {
        let spans: Vec<Span> = part.iter().map(|piece| piece.span).collect();
        let subject = Subject::File { object: 1, blocks: part[0].first..part[0].first + 32 };
        let request = Request { time_s: 0.0, asker: Asker::Program([(1, 0); 2]), subject, spans: &spans };
        let plan = policy.read(&request, &copies, neighbours.advise(&request));
        let mut fetches = plan.now;
        if let Some(coming) = plan.coming {
            let wanted = coming.far.clone().unwrap_or(coming.near.clone());
            let known: Vec<Piece> =
                pieces.iter().copied().filter(|piece| wanted.contains(&piece.first)).collect();
            fetches.extend(policy.stream(&coming, &known));
        }
        let direct =
            spans.iter().copied().filter(|span| plan.held.iter().all(|held| !held.home.encloses(*span)));
        for read in fetches.iter().chain(&plan.later).map(|fetch| fetch.sweep()).chain(direct) {
            time_ms = drive.serve(time_ms, read.start.offset(), read.len * BLOCK_BYTES, false).done_ms;
        }
        spans.iter().for_each(|&span| policy.release(span));
    }
    assert!(time_ms < 1.5 * Profile::default().transfer_ms(40_000 * BLOCK_BYTES), "{time_ms} ms");
}
