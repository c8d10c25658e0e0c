use super::*;
use crate::address::{Block, Physical, Span};
use crate::trace::Op;
use rand::prelude::*;

const BLOCKS: u64 = 1 << 22;
const HOT_ONLY: RoundSettings = RoundSettings {
    cylinders: false,
    hot: true,
    force: false,
    pinned: &[],
    most_runs: usize::MAX,
    seed: 0,
    stop: &|| false,
};

/// A volume with its log, whose hot area is at the front.
struct Disk {
    placement: Placement,
    profile: Profile,
    log: Vec<Access>,
    processes: u32,
    random: StdRng,
}

impl Disk {
    fn new(slots: u64) -> Self {
        let placement = Placement {
            origin: Physical(0),
            cylinder_blocks: 4096,
            cylinders: (BLOCKS / 4096) as u32,
            hot_area: Span::new(Block(0), slots),
            map: Arc::default(),
            hot: Arc::default(),
        };
        let profile = Profile::default().scaled_to(BLOCKS * BLOCK_BYTES);
        Self { placement, profile, log: Vec::new(), processes: 0, random: StdRng::seed_from_u64(7) }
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

    fn write(&mut self, files: &[Span]) {
        let reads = self.accesses(&[files]);
        self.log.extend(reads.into_iter().map(|read| Access { op: Op::Write, stream: 0, ..read }));
    }

    fn round(&mut self, settings: &RoundSettings) -> Round {
        let round = plan_round(&self.log, &self.placement, &self.profile, settings);
        self.placement = round.placement.clone();
        round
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
fn programs_trained_together_each_stream_alone() {
    let mut disk = Disk::new(50_000);
    let (first, second) = (disk.files(600), disk.files(600));
    disk.run(3, &[&first, &second]);
    disk.round(&RoundSettings::default());
    disk.assert_streams(&first);
    disk.assert_streams(&second);
}

#[test]
fn a_shared_runtime_becomes_a_chain_of_its_own() {
    let mut disk = Disk::new(50_000);
    let runtime = disk.files(500);
    let programs = [(); 2].map(|()| {
        let own = disk.files(500);
        runtime.iter().zip(&own).flat_map(|(shared, own)| [*shared, *own]).collect::<Vec<_>>()
    });
    programs.iter().for_each(|program| disk.run(3, &[program]));
    disk.round(&HOT_ONLY);
    programs.iter().for_each(|program| disk.assert_streams(program));
}

#[test]
fn runs_that_skip_and_reorder_still_make_a_sequence() {
    let mut disk = Disk::new(50_000);
    let program = disk.files(1000);
    for _ in 0..10 {
        let mut run: Vec<Span> = program.iter().copied().filter(|_| disk.random.random_bool(0.7)).collect();
        run.chunks_mut(8).for_each(|chunk| chunk.shuffle(&mut disk.random));
        disk.run(1, &[&run]);
    }
    disk.round(&HOT_ONLY);
    disk.assert_streams(&program);
}

#[test]
fn the_commands_of_a_script_make_one_sequence() {
    let mut disk = Disk::new(50_000);
    let script = disk.files(300);
    (0..3).flat_map(|_| script.chunks(2)).for_each(|command| disk.run(1, &[command]));
    disk.round(&HOT_ONLY);
    disk.assert_streams(&script);
}

#[test]
fn a_steady_workload_settles() {
    let mut disk = Disk::new(50_000);
    let program = disk.files(800);
    let moved = [(); 5].map(|()| {
        disk.run(3, &[&program]);
        disk.round(&RoundSettings::default()).moving_ms > 0.0
    });
    assert!(moved[0] && !moved[2..].contains(&true), "{moved:?}");
}

#[test]
fn an_edit_moves_only_its_own_blocks() {
    let mut disk = Disk::new(50_000);
    let mut program = disk.files(800);
    disk.run(3, &[&program]);
    disk.round(&HOT_ONLY);
    let edited = disk.files(20);
    edited.iter().enumerate().for_each(|(index, file)| program[index * 40] = *file);
    disk.write(&edited);
    disk.run(1, &[&program]);
    assert_eq!(disk.round(&HOT_ONLY).blocks_in, edited.iter().map(|file| file.len).sum::<u64>());
    disk.assert_streams(&program);
}

#[test]
fn the_next_round_takes_in_a_single_edited_file_and_then_nothing_moves() {
    let mut disk = Disk::new(50_000);
    let mut program = disk.files(800);
    disk.run(3, &[&program]);
    disk.round(&RoundSettings::default());
    program[400] = disk.files(1)[0];
    disk.write(&program[400..401]);
    disk.run(1, &[&program]);
    let round = disk.round(&RoundSettings::default());
    assert_eq!(round.blocks_in, program[400].len, "{}", round.hot);
    for _ in 0..3 {
        assert_eq!(disk.round(&HOT_ONLY).moving_ms, 0.0);
        disk.run(1, &[&program]);
    }
}

#[test]
fn the_next_round_takes_in_an_upgrade_of_nearly_everything() {
    let mut disk = Disk::new(50_000);
    let old = disk.files(800);
    disk.run(3, &[&old]);
    disk.round(&HOT_ONLY);
    let new = [&old[..5], &disk.files(800)].concat();
    disk.write(&new[5..]);
    disk.run(1, &[&new]);
    disk.round(&HOT_ONLY);
    disk.assert_streams(&new);
}

#[test]
fn an_old_file_that_a_habit_reads_once_is_no_edit() {
    let mut disk = Disk::new(50_000);
    let (mut program, inputs) = (disk.files(800), disk.files(1));
    disk.write(&inputs);
    disk.run(3, &[&program]);
    disk.round(&HOT_ONLY);
    program.extend(inputs);
    disk.run(1, &[&program]);
    assert_eq!(disk.round(&HOT_ONLY).moving_ms, 0.0);
}

#[test]
fn a_backup_neither_evicts_nor_reorders() {
    let mut disk = Disk::new(4000);
    let program = disk.files(800);
    let mut everything = [disk.files(20_000), program.clone()].concat();
    everything.sort();
    disk.run(3, &[&program]);
    disk.round(&HOT_ONLY);
    disk.run(1, &[&everything]);
    disk.round(&RoundSettings { force: true, ..HOT_ONLY });
    disk.assert_streams(&program);
}

#[test]
fn a_new_habit_displaces_an_old_one_when_there_is_room_for_one() {
    let mut disk = Disk::new(3500);
    let (old, new) = (disk.files(800), disk.files(800));
    disk.run(20, &[&old]);
    disk.round(&HOT_ONLY);
    disk.run(5, &[&new]);
    assert!(disk.round(&HOT_ONLY).blocks_out > 2500);
    disk.assert_streams(&new);
}

#[test]
fn random_reads_move_nothing_unless_forced() {
    let mut disk = Disk::new(50_000);
    let reads = disk.files(20_000);
    disk.run(1, &[&reads]);
    assert_eq!(disk.round(&RoundSettings::default()).moving_ms, 0.0);
    let forced = disk.round(&RoundSettings { force: true, ..RoundSettings::default() });
    assert!(matches!(forced.cylinders, Verdict::Forced(_)) && !forced.exchanges.is_empty());
}

#[test]
fn a_dozen_far_apart_files_exchange_cylinders() {
    let mut disk = Disk::new(50_000);
    let files = disk.files(12);
    disk.run(3, &[&files]);
    assert!(!disk.round(&RoundSettings::default()).exchanges.is_empty());
}

#[test]
fn an_empty_log_gives_an_empty_round() {
    let round = Disk::new(100).round(&RoundSettings { force: true, ..RoundSettings::default() });
    assert_eq!((round.cylinders, round.hot), (Verdict::TooLittleSeen, Verdict::TooLittleSeen));
}
