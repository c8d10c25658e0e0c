//! What becomes a habit, and whose.

use crate::ahead::HomeCost;
use crate::learn::*;
use rand::prelude::*;

#[derive(Default)]
struct Machine {
    sightings: Sightings,
    library: Library,
    now_s: f64,
    processes: u32,
}

fn read(path: &str, blocks: std::ops::Range<u64>) -> Step {
    Step { path: path.as_bytes().into(), ask: Ask::Read { blocks, to_end: true } }
}

/// Whole files of this size, from a numbered collection.
fn files(numbers: impl IntoIterator<Item = u64>, blocks: u64) -> Vec<Step> {
    numbers.into_iter().map(|number| read(&format!("/{}/{number}", number % 7), 0..blocks)).collect()
}

fn pick(random: &mut StdRng, blocks: u64) -> Vec<Step> {
    let mut all: Vec<u64> = (0..320).collect();
    all.shuffle(random);
    files(all.into_iter().take(120), blocks)
}

impl Machine {
    fn launch(&mut self, name: &str, user: u32) -> Actor {
        (self.processes, self.now_s) = (self.processes + 1, self.now_s + 60.0);
        let application = Process { id: self.processes, name: name.into() };
        Actor { application, user, is_launching: true, ..Actor::default() }
    }

    fn server(&mut self) -> Actor {
        Actor { is_launching: false, ..self.launch("server", 0) }
    }

    fn ask(&mut self, actor: &Actor, steps: impl IntoIterator<Item = Step>) {
        for step in steps {
            self.now_s += 0.01;
            self.sightings.note(actor, self.now_s, step, 10, HomeCost { transfer_ms: 0.5, overhead_ms: 9.0 });
        }
    }

    /// Each habit's name, starts and number of steps.
    fn rows(&mut self) -> Vec<(String, u64, usize)> {
        self.sightings.take(None).into_iter().for_each(|sighting| self.library.learn(sighting));
        self.library.habits.iter().map(|it| (it.name.clone(), it.starts, it.steps().len())).collect()
    }
}

#[test]
fn a_launch_that_pauses_and_changes_its_order_is_one_start_of_one_habit() {
    let (mut machine, mut random) = (Machine::default(), StdRng::seed_from_u64(1));
    for starts in 1..=3 {
        let (editor, mut steps) = (machine.launch("editor", 0), files(0..200, 3));
        steps.shuffle(&mut random);
        machine.ask(&editor, steps.drain(..100));
        machine.now_s += 2.0 * PAUSE_S;
        machine.ask(&editor, steps);
        machine.now_s += 60.0;
        machine.ask(&Actor { is_launching: false, ..editor }, files(1000 * starts..1000 * starts + 40, 3));
        assert_eq!(machine.rows(), [("editor".into(), starts, 200)]);
    }
}

#[test]
fn browsing_leaves_no_habit() {
    let (mut machine, mut random) = (Machine::default(), StdRng::seed_from_u64(1));
    let server = machine.server();
    for _ in 0..10 {
        let viewer = machine.launch("viewer", 0);
        machine.ask(&viewer, pick(&mut random, 50));
        machine.ask(&server, pick(&mut random, 5));
        assert_eq!(machine.rows(), []);
    }
    // Small files look like a program's at first.
    for evening in 0..10 {
        let reader = machine.launch("reader", 0);
        machine.ask(&reader, pick(&mut random, 5));
        assert_eq!(machine.rows().len(), usize::from(evening == 0));
    }
}

#[test]
fn a_server_that_never_pauses_learns_its_recurring_work_once_and_without_its_streams() {
    let mut machine = Machine::default();
    let (server, mut block, mut others) = (machine.server(), 0, 1000..);
    for _ in 0..5 {
        for (number, step) in files(0..300, 2).into_iter().enumerate() {
            // The kernel's requests overtake each other.
            machine.ask(
                &server,
                [step, read("/film", block + 32..block + 64), read("/film", block..block + 32)],
            );
            machine.ask(&server, files(others.by_ref().take(usize::from(number % 10 == 0)), 2));
            block += 64;
        }
        machine.ask(&server, files(others.by_ref().take(200), 2));
    }
    assert_eq!(machine.rows(), [("server".into(), 5, 300)]);
}

#[test]
fn a_scan_is_a_habit_only_once_it_has_come_again() {
    let list = |path: String| Step { path: path.as_bytes().into(), ask: Ask::List };
    for reads in [0, 10] {
        let mut machine = Machine::default();
        let directory = |it| {
            [list(format!("/{it}"))]
                .into_iter()
                .chain((0..reads).map(move |file| read(&format!("/{it}/{file}"), 0..2)))
        };
        for habits in 0..2 {
            let scanner = machine.launch("scanner", 0);
            machine.ask(&scanner, [list(String::new())].into_iter().chain((0..50).flat_map(directory)));
            assert_eq!(machine.rows().len(), habits);
        }
    }
}

#[test]
fn nobody_changes_or_pushes_out_another_user_s_habit() {
    let mut machine = Machine::default();
    let first = machine.launch("editor", 1000);
    machine.ask(&first, files(0..200, 3));
    machine.rows();
    let own = machine.library.habits[0].clone();
    for number in 0..100 {
        for _ in 0..2 {
            let other =
                machine.launch(&if number < 30 { "editor".into() } else { format!("other{number}") }, 1001);
            machine.ask(&other, files(number * 1000..number * 1000 + 210, 3));
        }
        machine.rows();
        machine.library.fit(machine.now_s, 10 * own.packed.len());
    }
    assert!(machine.library.habits.contains(&own) && machine.library.habits.len() < 10);
}

#[test]
fn a_start_that_a_wrong_clock_dated_ahead_fades_like_any_other() {
    let mut machine = Machine { now_s: 1e9, ..Machine::default() };
    let editor = machine.launch("editor", 0);
    machine.ask(&editor, files(0..200, 3));
    machine.rows();
    machine.library.fit(5.0, usize::MAX);
    assert_eq!(machine.library.habits[0].last_start_s, 5.0);
}
