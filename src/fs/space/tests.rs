use super::bitmap::{self, GROUP_BLOCKS};
use super::*;
use crate::address::{Block, Span};
use crate::fs::tree::tests::MemoryTree;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// Starts and ends inside a group, and crosses from one region of groups to the next.
const AREA: Span = Span::new(Block((bitmap::REGION_GROUPS - 1) * GROUP_BLOCKS - 100), 3 * GROUP_BLOCKS);

#[test]
fn no_block_is_handed_out_twice_and_every_free_one_is_found() {
    let (mut tree, mut allocator) = (MemoryTree::new(), Allocator::new(AREA));
    let (mut random, mut refusals) = (SmallRng::seed_from_u64(1), 0);
    // Each span with whether the bitmaps show it, or it is only held.
    let (mut taken, mut is_taken) = (Vec::<(Span, bool)>::new(), vec![false; AREA.len as usize]);
    let mut note = |span: Span, now: bool| {
        for block in span.blocks() {
            assert_ne!(std::mem::replace(&mut is_taken[(block - AREA.start) as usize], now), now);
        }
    };
    for _ in 0..4000 {
        if !taken.is_empty() && random.random_range(0..5) < 2 {
            let (span, is_marked) = taken.swap_remove(random.random_range(0..taken.len()));
            if is_marked {
                bitmap::mark(&mut tree, span, false).unwrap();
                allocator.hold(span);
            }
            allocator.release(span);
            note(span, false);
            continue;
        }
        let large =
            Purpose::LargeFile { ino: random.random_range(0..40), blocks: random.random_range(1..5000) };
        let purpose =
            [Purpose::Nodes, Purpose::Mirrors, Purpose::SmallFiles, large][random.random_range(0..4)];
        let (goal, most) = (taken.last().map(|(span, _)| span.end()), random.random_range(1..200));
        let Some(span) =
            allocator.take(&tree, purpose, goal, most, random.random_range(0..AREA.len)).unwrap()
        else {
            assert_eq!(taken.iter().map(|(span, _)| span.len).sum::<u64>(), AREA.len);
            refusals += 1;
            continue;
        };
        assert!(AREA.encloses(span) && (1..=most).contains(&span.len));
        note(span, true);
        let is_marked = random.random();
        if is_marked {
            bitmap::mark(&mut tree, span, true).unwrap();
            allocator.confirm(span);
        }
        taken.push((span, is_marked));
        let held: u64 = taken.iter().filter(|(_, is_marked)| !is_marked).map(|(span, _)| span.len).sum();
        assert_eq!(allocator.held_blocks(), held);
    }
    assert!(refusals > 0);
}

#[test]
fn large_files_that_grow_in_turns_do_not_interleave() {
    let (tree, mut allocator) = (MemoryTree::new(), Allocator::new(AREA));
    let mut ends = [None; 2];
    for file in (0..40).map(|turn| turn % 2) {
        let span = allocator
            .take(&tree, Purpose::LargeFile { ino: file as u64, blocks: 500 }, ends[file], 64, AREA.len)
            .unwrap()
            .unwrap();
        assert!(ends[file].is_none_or(|end| end == span.start));
        ends[file] = Some(span.end());
    }
}

#[test]
fn using_a_used_block_or_freeing_a_free_one_is_damage() {
    let mut tree = MemoryTree::new();
    bitmap::mark(&mut tree, Span::new(AREA.start, 200), true).unwrap();
    assert!(bitmap::mark(&mut tree, Span::new(AREA.start + 199, 2), true).is_err());
    assert!(bitmap::mark(&mut tree, Span::new(AREA.start + 199, 2), false).is_err());
}

#[test]
fn the_shortfall_is_that_of_the_longest_free_run() {
    let mut random = SmallRng::seed_from_u64(2);
    for used_spans in 0..1000 {
        let mut map = bitmap::Bitmap::all_free();
        for _ in 0..used_spans {
            map.set(
                Span::new(Block(random.random_range(0..GROUP_BLOCKS - 8)), random.random_range(1..10)),
                true,
            );
        }
        let longest = map.runs(0, false).map(|run| run.len).max().unwrap_or(0);
        assert_eq!(u64::from(map.shortfall()), GROUP_BLOCKS - longest);
    }
}

#[test]
fn when_space_is_scarce_small_files_fill_holes_and_a_large_one_gets_the_long_run() {
    let (mut tree, mut allocator) = (MemoryTree::new(), Allocator::new(AREA));
    let long = Span::new(AREA.start + 100, 2000);
    let holes =
        [30, 10, 20].into_iter().zip(1..).map(|(len, place)| Span::new(AREA.start + 5000 + place * 50, len));
    bitmap::mark(&mut tree, AREA, true).unwrap();
    holes.chain([long]).for_each(|free| bitmap::mark(&mut tree, free, false).unwrap());
    let mut take = |purpose, most| allocator.take(&tree, purpose, None, most, 2060).unwrap().unwrap();
    let small = [20, 10, 40].map(|most| take(Purpose::SmallFiles, most));
    assert_eq!(small.map(|span| (span.start - AREA.start, span.len)), [(5150, 20), (5100, 10), (5050, 30)]);
    assert_eq!(take(Purpose::LargeFile { ino: 2, blocks: 2000 }, 2000), long);
}

/// Gives each of `takes`, a purpose and a file, 16 blocks. Returns the runs of each file.
fn runs_of(takes: impl Iterator<Item = (Purpose, usize)>, area: Span) -> Vec<Vec<Span>> {
    let (mut tree, mut allocator, mut files) =
        (MemoryTree::new(), Allocator::new(area), vec![Vec::new(); 64]);
    let mut free = area.len;
    for (purpose, file) in takes {
        let runs: &mut Vec<Span> = &mut files[file];
        let span =
            allocator.take(&tree, purpose, runs.last().map(|run| run.end()), 16, free).unwrap().unwrap();
        bitmap::mark(&mut tree, span, true).unwrap();
        allocator.confirm(span);
        free -= span.len;
        match runs.last_mut().filter(|last| last.end() == span.start) {
            Some(last) => last.len += span.len,
            None => runs.push(span),
        }
    }
    files
}

const DISK: Span = Span::new(Block(0), 1 << 26);

fn growing(ino: usize, piece: u64) -> (Purpose, usize) {
    let large = Purpose::LargeFile { ino: ino as u64, blocks: 16 * (piece + 1) };
    (if piece < 4 { Purpose::SmallFiles } else { large }, ino)
}

#[test]
fn many_uploads_at_once_lie_in_a_few_long_runs_each() {
    let turns = (0..1000).flat_map(|piece| (0..64).map(move |ino| growing(ino, piece)));
    assert!(runs_of(turns, DISK).iter().all(|runs| runs.len() <= 7));
}

#[test]
fn uploads_leave_the_small_files_also_where_those_go_from_hole_to_hole() {
    let (mut tree, mut allocator) = (MemoryTree::new(), Allocator::new(DISK));
    for group in 0..64 {
        bitmap::mark(&mut tree, Span::new(Block(group * GROUP_BLOCKS + 64), GROUP_BLOCKS - 64), true)
            .unwrap();
    }
    let mut ends = [None; 8];
    for (piece, ino) in (0..5).flat_map(|piece| (0..8).map(move |ino| (piece, ino))) {
        let span = allocator.take(&tree, growing(ino, piece).0, ends[ino], 16, DISK.len).unwrap().unwrap();
        // Nobody has cut the last one off.
        assert_eq!(span.start.0 >= 64 * GROUP_BLOCKS, piece == 4 && ino < 7);
        ends[ino] = Some(span.end());
    }
}

#[test]
fn files_that_are_written_one_after_another_leave_no_gaps() {
    let files = runs_of((0..64).flat_map(|ino| (0..13).map(move |piece| growing(ino, piece))), DISK);
    let runs = files.concat();
    assert!(runs.len() == 64 && runs.windows(2).all(|pair| pair[0].end() == pair[1].start));
}

#[test]
fn each_zone_of_a_file_is_one_run_in_whatever_order_they_are_filled() {
    let mut zones: Vec<usize> = (0..6 * 1024).map(|piece| piece % 6).collect();
    rand::seq::SliceRandom::shuffle(&mut zones[..], &mut SmallRng::seed_from_u64(1));
    let fill = |zone: usize| (Purpose::Zone { ino: 2, first: (zone as u64) << 14, blocks: 1 << 14 }, zone);
    assert!(runs_of(zones.into_iter().map(fill), DISK)[..6].iter().all(|runs| runs.len() == 1));
}
