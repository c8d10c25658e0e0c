mod applications;

use super::*;
use crate::address::{BLOCK_BYTES, Block, Physical, Span};
use crate::drive::Profile;
use crate::layout::Placement;
use crate::trace::{Access, Op};
use rand::prelude::*;
use std::ops::Range;
use std::sync::Arc;

const BLOCKS: u64 = 1 << 22;

/// A volume with its log, whose hot area is at the front.
struct Disk {
    placement: Placement,
    profile: Profile,
    library: Library,
    log: Vec<Access>,
    /// How much of the log the library has seen.
    learned: usize,
    processes: u32,
    random: StdRng,
}

impl Disk {
    fn new(slots: u64) -> Self {
        let (hot_area, cylinders) = (Span::new(Block(0), slots), (BLOCKS / 4096) as u32);
        let placement = Placement {
            origin: Physical(0),
            cylinder_blocks: 4096,
            cylinders,
            hot_area,
            map: Arc::default(),
            hot: Arc::default(),
        };
        let profile = Profile::default().scaled_to(BLOCKS * BLOCK_BYTES);
        Self {
            placement,
            profile,
            library: Library::default(),
            log: Vec::new(),
            learned: 0,
            processes: 0,
            random: StdRng::seed_from_u64(7),
        }
    }

    /// Small files all over the disk.
    fn files(&mut self, count: usize) -> Vec<Span> {
        let file = |_| {
            Span::new(Block(self.random.random_range(8192..BLOCKS / 8) * 8), self.random.random_range(1..8))
        };
        (0..count).map(file).collect()
    }

    /// The reads of `programs` when they run at the same time.
    fn accesses(&mut self, programs: &[&[Span]]) -> Vec<Access> {
        let start_s = self.log.last().map_or(0.0, |access| access.time_s + 1.0);
        let mut accesses = Vec::new();
        for program in programs {
            self.processes += 1;
            accesses.extend(program.iter().enumerate().map(|(step, file)| Access {
                time_s: start_s + step as f64 * 1e-4,
                op: Op::Read,
                offset: file.start.offset(),
                size: (file.len * BLOCK_BYTES) as u32,
                stream: self.processes,
            }));
        }
        accesses.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
        accesses
    }

    fn run(&mut self, times: usize, programs: &[&[Span]]) {
        for _ in 0..times {
            let accesses = self.accesses(programs);
            self.log.extend(accesses);
        }
    }

    fn lay_habits(&mut self) -> HotPlan {
        let settings =
            HotSettings { profile: &self.profile, force: false, most_runs: usize::MAX, now_s: 0.0 };
        let plan = learn_from_trace(&mut self.library, &self.log[self.learned..], &self.placement, &settings);
        (self.placement.hot, self.learned) = (plan.table.clone(), self.log.len());
        plan
    }

    fn cylinders(&mut self, force: bool) -> Verdict {
        let settings =
            CylinderSettings { profile: &self.profile, force, pinned: &[], seed: 0, stop: &|| false };
        let (verdict, map) = plan_cylinder_tier(&self.log, &self.placement, &self.library, &settings);
        assert_eq!(verdict.moves(), map != self.placement.map);
        self.placement.map = map;
        verdict
    }

    /// Asserts that `program` takes under a millisecond a file, and reads little in vain.
    #[track_caller]
    fn assert_streams(&mut self, program: &[Span]) {
        let costs = forecast(&self.accesses(&[program]), &self.placement, &self.profile);
        let total_ms: f64 = costs.iter().map(|cost| cost.service_ms).sum();
        let blocks = costs.iter().map(|cost| cost.bytes).sum::<u64>() / BLOCK_BYTES;
        let needed: u64 = program.iter().map(|file| file.len).sum();
        assert!(total_ms < program.len() as f64, "{total_ms} ms for {} files", program.len());
        assert!(blocks < needed * 3 / 2, "{blocks} blocks read for {needed}");
    }
}

#[test]
fn programs_seen_once_and_together_each_stream_alone() {
    let mut disk = Disk::new(50_000);
    let (first, second) = (disk.files(600), disk.files(600));
    disk.run(1, &[&first, &second]);
    disk.lay_habits();
    disk.assert_streams(&first);
    disk.assert_streams(&second);
}

#[test]
fn a_shared_runtime_stands_in_both_habits() {
    let mut disk = Disk::new(50_000);
    let runtime = disk.files(500);
    let programs = [(); 2].map(|()| {
        let own = disk.files(500);
        runtime.iter().zip(&own).flat_map(|(shared, own)| [*own, *shared]).collect::<Vec<_>>()
    });
    programs.iter().for_each(|program| disk.run(1, &[program]));
    assert_eq!(disk.lay_habits().table.within(runtime[250]).count(), 2);
    programs.iter().for_each(|program| disk.assert_streams(program));
}

#[test]
fn the_commands_of_a_script_make_one_habit() {
    let mut disk = Disk::new(50_000);
    let script = disk.files(300);
    script.chunks(2).for_each(|command| disk.run(1, &[command]));
    disk.lay_habits();
    assert_eq!(disk.library.habits.len(), 1);
    disk.assert_streams(&script);
}

#[test]
fn a_steady_workload_settles_also_if_the_kernel_hides_part_of_each_start() {
    let mut disk = Disk::new(50_000);
    let program = disk.files(800);
    disk.run(1, &[&program]);
    assert!(disk.lay_habits().verdict.moves());
    for _ in 0..3 {
        let part: Vec<Span> = program.iter().copied().filter(|_| disk.random.random_bool(0.3)).collect();
        disk.run(1, &[&part]);
        assert_eq!(disk.lay_habits().verdict, Verdict::Settled);
    }
    assert_eq!(disk.library.habits.iter().map(|habit| habit.starts).collect::<Vec<_>>(), [4]);
}

#[test]
fn a_habit_takes_in_what_a_start_adds_and_sheds_what_is_no_longer_used() {
    let mut disk = Disk::new(50_000);
    let mut program = disk.files(800);
    let mut steps = Vec::new();
    for step in 0..8 {
        disk.run(1, &[&program]);
        disk.lay_habits();
        steps.push(disk.library.habits[0].steps().len());
        let new = disk.files(100);
        program[step * 100..][..100].copy_from_slice(&new);
    }
    assert!(
        steps[..4].is_sorted() && steps[3] > 1050 && steps[4..].iter().any(|&count| count <= 800),
        "{steps:?}"
    );
    assert_eq!(disk.library.habits.len(), 1);
}

#[test]
fn a_backup_neither_evicts_nor_reorders() {
    let mut disk = Disk::new(4000);
    let program = disk.files(800);
    let mut everything = [disk.files(20_000), program.clone()].concat();
    everything.sort();
    disk.run(1, &[&program]);
    disk.lay_habits();
    disk.run(1, &[&everything]);
    assert_eq!(disk.lay_habits().blocks_out, 0);
    disk.assert_streams(&program);
}

#[test]
fn a_habit_that_is_used_more_displaces_another_when_there_is_room_for_one() {
    let mut disk = Disk::new(3500);
    let (old, new) = (disk.files(800), disk.files(800));
    disk.run(2, &[&old]);
    disk.lay_habits();
    disk.run(4, &[&new]);
    assert!(disk.lay_habits().blocks_out > 2500);
    disk.assert_streams(&new);
}

#[test]
fn random_reads_move_no_cylinder_unless_forced() {
    let mut disk = Disk::new(50_000);
    let reads = disk.files(20_000);
    disk.run(1, &[&reads]);
    assert!(!disk.cylinders(false).moves());
    assert!(matches!(disk.cylinders(true), Verdict::Forced(_)));
}

#[test]
fn a_guess_from_one_sighting_does_not_hide_far_apart_tables_from_the_cylinder_tier() {
    let mut disk = Disk::new(50_000);
    let tables = disk.files(8);
    let mut row =
        || Span::new(tables.choose(&mut disk.random).unwrap().start + disk.random.random_range(0..4000), 1);
    let reads: Vec<Span> = (0..600).map(|_| row()).collect();
    disk.run(1, &[&reads]);
    assert!(disk.lay_habits().blocks_in > 0);
    assert!(matches!(disk.cylinders(false), Verdict::Gain(_)));
    assert!(!disk.cylinders(false).moves());
}

#[test]
fn an_empty_log_gives_an_empty_round() {
    let mut disk = Disk::new(100);
    assert_eq!([disk.lay_habits().verdict, disk.cylinders(true)], [Verdict::TooLittleSeen; 2]);
}

fn read(path: &[u8], blocks: Range<u64>) -> Step {
    Step { path: path.into(), ask: Ask::Read { blocks, to_end: true } }
}

#[test]
fn any_name_comes_back_from_the_text() {
    let names: [&[u8]; 7] = [
        b"/a b/ c ",
        b"/\xff\xfe",
        b"/line\nbreak\r",
        b"/back\\x41",
        b"/a -> b",
        "/größe\u{202e}".as_bytes(),
        b"/#",
    ];
    let mut steps = vec![Step { path: Path::default(), ask: Ask::List }];
    for name in names {
        steps.extend([read(name, 1..3), Step { path: name.into(), ask: Ask::Link(name.into()) }]);
    }
    let text: String = text::write([&Habit::shown("my game".into(), "game", steps.clone())]).collect();
    assert!(text.contains("read 4096-12288+ /größe\\xe2\\x80\\xae\n"), "{text}");
    let habits = text::parse(&text).unwrap();
    assert_eq!(
        (habits[0].name.as_str(), habits[0].program.as_str(), habits[0].steps()),
        ("my game", "game", steps)
    );
}

#[test]
fn a_bad_line_is_named_and_no_path_leaves_the_volume() {
    for (line, words) in [
        ("look /a/../../etc", "`..`"),
        ("look /a/\\x2e\\x2e/b", "`..`"),
        ("look ../a", "starts with /"),
        ("look //etc", "empty name"),
        ("look /a\\x00", "zero byte"),
        ("look \\etc", "backslash"),
        ("look", "path is missing"),
        ("read 9-1 /a", "in order"),
        ("read /a", "START-END"),
        ("link /a", "TARGET"),
        ("starts many", "COUNT"),
        ("habit one", "already"),
        ("run /bin/sh", "`run` is none of"),
    ] {
        let error = text::parse(&format!("annealfs habits 1\n# A note.\n\nhabit one\n{line}\n")).unwrap_err();
        assert!(error.line == 5 && error.what.contains(words), "{line}: {error}");
    }
    assert!(text::parse("annealfs habits 2\n").unwrap_err().what.contains("upgrade"));
    assert!(text::parse("").is_err() && text::parse("annealfs habits 1\nlook /a").is_err());
}

#[test]
fn no_plan_of_exchanges_takes_longer_than_the_reads_to_come_repay() {
    let exchanges = |reads: usize| {
        let mut disk = Disk::new(0);
        (disk.placement.cylinder_blocks, disk.placement.cylinders) = (32_768, (BLOCKS / 32_768) as u32);
        let tables = disk.files(8);
        let mut row = || {
            Span::new(tables.choose(&mut disk.random).unwrap().start + disk.random.random_range(0..4000), 1)
        };
        let reads: Vec<Span> = (0..reads).map(|_| row()).collect();
        disk.run(1, &[&reads]);
        let total_ms = |disk: &Disk| {
            forecast(&disk.log, &disk.placement, &disk.profile).iter().map(|it| it.service_ms).sum::<f64>()
        };
        let (before_ms, present) = (total_ms(&disk), disk.placement.map.clone());
        disk.cylinders(false);
        let exchanges = present.exchanges_to(&disk.placement.map).len();
        assert!(
            exchanges as f64 * exchange_ms(&disk.placement, &disk.profile)
                <= 17.0 * (before_ms - total_ms(&disk))
        );
        exchanges
    };
    assert_eq!(exchanges(100), 0);
    assert!(exchanges(6000) > 4);
}
