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
fn neighbours_that_repay_long_seeks_are_not_read_once_their_cylinders_have_moved_together() {
    const TABLE: u64 = 1 << 13;
    let (mut random, far) = (StdRng::seed_from_u64(1), |table: u64| 100 + 3500 * table);
    let mut pick = |_| Block(far(random.random_range(0..8)) * TABLE + random.random_range(0..TABLE));
    let reads: Vec<Span> = (0..3000).map(|read| Span::new(pick(read), 1)).collect();
    let mut map = crate::layout::CylinderMap::default();
    let cylinder = |number| crate::address::Cylinder(number as u32);
    (1..8).for_each(|table| map.exchange(cylinder(far(table)), cylinder(far(0) + table)));
    let [apart, together] = [Arc::default(), Arc::new(map)].map(|map| {
        let placement =
            Placement { cylinder_blocks: TABLE, cylinders: 25_000, map, ..with_chains(&[]).placement };
        let traced = Traced::new(&placement, &Profile::default());
        cost(&mut Traced { placement, ..traced }, &reads).blocks
    });
    assert!(3 * together < apart, "{together} {apart}");
}

#[test]
fn a_scan_goes_over_displaced_blocks_and_fetches_them_in_the_order_of_the_disk() {
    let (home, log, mut random) = (Block(1 << 20), Block(1 << 22), StdRng::seed_from_u64(4));
    let mut pieces: Vec<FilePart> =
        (0..40_000).map(|first| FilePart { first, span: Span::new(home + first, 1) }).collect();
    for (block, place) in rand::seq::index::sample(&mut random, pieces.len(), 3000).into_iter().zip(0..) {
        pieces[block].span.start = log + place;
    }
    let Traced { mut policy, mut neighbours, copies, placement, .. } = with_chains(&[]);
    let (mut drive, mut time_ms) = (Drive::new(&Profile::default()), 0.0);
    for part in pieces.chunks(32) {
        let spans: Vec<Span> = part.iter().map(|piece| piece.span).collect();
        let subject = Subject::File { object: 1, blocks: part[0].first..part[0].first + 32, length: 40_000 };
        let request = Request { time_s: 0.0, asker: Asker::alone(1, 0), subject, spans: &spans };
        let plan = policy.read(&request, &copies, neighbours.advise(&request, &placement));
        let mut fetches = plan.now;
        if let Some(coming) = plan.coming {
            let wanted = coming.far.clone().unwrap_or(coming.near.clone());
            let known: Vec<FilePart> =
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

const FILE: Block = Block(1 << 20);

/// Serves a program's read of `blocks` of a file that `place` lays out, and returns all that is read for it.
fn serve(
    traced: &mut Traced,
    object: u64,
    blocks: Range<u64>,
    length: u64,
    place: impl Fn(u64) -> Block,
) -> Vec<Span> {
    let span = Span::new(place(blocks.start), blocks.end - blocks.start);
    let subject = Subject::File { object, blocks, length };
    let request = Request { time_s: 0.0, asker: Asker::alone(1, 0), subject, spans: &[span] };
    let plan =
        traced.policy.read(&request, &traced.copies, traced.neighbours.advise(&request, &traced.placement));
    let mut fetches = [plan.now, plan.later].concat();
    if let Some(coming) = plan.coming {
        let end = coming.far.as_ref().map_or(0, |far| far.end).max(coming.near.end).min(length);
        let firsts = (coming.far.as_ref().unwrap_or(&coming.near).start / 32 * 32..end).step_by(32);
        let pieces: Vec<FilePart> =
            firsts.map(|first| FilePart { first, span: Span::new(place(first), 32) }).collect();
        fetches.extend(traced.policy.stream(&coming, &pieces));
    }
    traced.policy.release(span);
    let direct = span.without(plan.held.iter().map(|held| held.home));
    direct.into_iter().chain(fetches.iter().map(|fetch| fetch.sweep())).collect()
}

/// How many times as long as one pass over `blocks` the drive takes for `reads`.
fn slowness(reads: impl Iterator<Item = Span>, blocks: u64) -> f64 {
    let mut drive = Drive::new(&Profile::default());
    let serve = |time_ms, read: Span| {
        drive.serve(time_ms, read.start.offset(), read.len * BLOCK_BYTES, false).done_ms
    };
    reads.fold(0.0, serve) / Profile::default().transfer_ms(blocks * BLOCK_BYTES)
}

fn with_parking() -> Traced {
    let traced = with_chains(&[]);
    Traced { policy: traced.policy.with_parking(), ..traced }
}

#[test]
fn however_many_streams_share_the_buffer_no_block_is_read_twice() {
    for streams in [2, 8, 64] {
        let (mut traced, length) = (with_chains(&[]), 8192);
        let turns = (0..length).step_by(32).flat_map(|first| (0..streams).map(move |object| (object, first)));
        let read = |(object, first): (u64, u64)| {
            serve(&mut traced, object, first..first + 32, length, |block| FILE + (object << 19) + block)
        };
        let blocks: u64 = turns.flat_map(read).map(|span| span.len).sum();
        assert!(blocks < streams * length * 21 / 20, "{blocks} blocks for {streams} streams");
    }
}

#[test]
fn a_file_that_is_faulted_in_all_over_costs_little_more_than_one_pass() {
    let (mut traced, length) = (with_parking(), 70_000 / 32 * 32);
    let faults = rand::seq::index::sample(&mut StdRng::seed_from_u64(5), length as usize / 32, 1500);
    let fault =
        |at: usize| serve(&mut traced, 1, at as u64 * 32..at as u64 * 32 + 32, length, |block| FILE + block);
    let slowness = slowness(faults.into_iter().flat_map(fault), length);
    assert!(slowness < 1.4, "{slowness}");
}

#[test]
fn a_few_faults_or_a_databases_reads_do_not_bring_the_whole_file() {
    for (count, blocks) in [(10, 32), (500, 2)] {
        let (mut traced, mut random) = (with_parking(), StdRng::seed_from_u64(6));
        let read = |_| {
            let first = random.random_range(1..3000) * 32;
            serve(&mut traced, 1, first..first + blocks, 100_000, |block| FILE + block)
        };
        assert!((0..count).flat_map(read).all(|span| span.len <= 64));
    }
}

#[test]
fn a_file_whose_zones_were_filled_in_no_order_is_read_at_nearly_the_platters_rate() {
    let (mut traced, length) = (with_parking(), 5 * ZONE_BLOCKS);
    let (mut places, mut random) = (Vec::from_iter(0..length / 64), StdRng::seed_from_u64(7));
    places.chunks_mut(ZONE_BLOCKS as usize / 64).for_each(|zone| zone.shuffle(&mut random));
    let place = |block: u64| FILE + places[block as usize / 64] * 64 + block % 64;
    let reads =
        (0..length).step_by(32).flat_map(|first| serve(&mut traced, 1, first..first + 32, length, place));
    let slowness = slowness(reads, length);
    assert!(slowness < 1.3, "{slowness}");
}

#[test]
fn a_library_is_read_whole_once_its_loader_has_jumped_to_its_end() {
    let mut traced = with_parking();
    let mut reads = |blocks| serve(&mut traced, 1, blocks, 400, |block| FILE + block).len();
    assert!(reads(0..4) > 0 && reads(383..400) > 0);
    assert_eq!([4..32, 250..282, 120..121].map(reads), [0; 3]);
}
