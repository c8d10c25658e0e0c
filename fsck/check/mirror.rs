//! Checking each disk of a mirror. Each is a whole volume, and a repair is written to both.
//!
//! What one has lost is taken from the other, as from a copy in the hot area.

use super::examine::options;
use super::{Mode, Observer, Outcome, Problem, Risk, Stage, run_on_one};
use annealfs::address::Span;
use annealfs::fs::{Filesystem, Result};
use annealfs::scrub::{self, Event};
use annealfs::volume::{self, Disks, Seated, Standing, Supervisor, Volume, shown};

/// Says of each problem which disk has it.
struct Naming<'a>(&'a dyn Observer, String);

impl Observer for Naming<'_> {
    fn progress(&self, stage: Stage, done: u64, total: u64) {
        self.0.progress(stage, done, total);
    }

    fn problem(&self, problem: &Problem) {
        self.0.problem(&Problem { risk: problem.risk, text: format!("on {}: {}", self.1, problem.text) });
    }

    fn note(&self, text: &str) {
        self.0.note(&format!("on {}: {text}", self.1));
    }

    fn confirm(&self, worst: Risk) -> bool {
        self.0.confirm(worst)
    }

    fn is_cancelled(&self) -> bool {
        self.0.is_cancelled()
    }
}

pub struct Work<'a>(pub &'a Filesystem, pub &'a dyn Observer);

impl Supervisor for Work<'_> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        self.0.in_use(span)
    }

    fn proceed(&self) -> bool {
        !self.1.is_cancelled()
    }
}

impl Outcome {
    /// Adds the outcome of a later run.
    fn add(&mut self, mut later: Self) {
        let is_repaired = self.exit_code() < 4 && later.exit_code() < 4;
        later.problems.splice(..0, self.problems.drain(..));
        *self = Self { is_repaired: is_repaired && !later.problems.is_empty(), ..later };
    }
}

/// Checks the filesystem on `disks`, with its file data if `verify_data`, and repairs what `mode`
/// allows. An error means that the work could not be done, not that damage was found.
pub fn run(
    disks: impl Into<Disks>,
    mode: Mode,
    verify_data: bool,
    observer: &dyn Observer,
) -> Result<Outcome> {
    let disks = disks.into();
    let is_mirror = volume::Superblock::read(&*disks.named.device).is_ok_and(|it| it.is_mirror());
    let Some(volume) =
        is_mirror.then(|| Volume::open_for_repair(disks.clone(), options(false)).ok()).flatten()
    else {
        return run_on_one(disks, mode, verify_data, observer);
    };
    let (whole, others): (Vec<_>, Vec<_>) =
        volume.disks().into_iter().partition(|it| it.standing == Standing::Whole);
    let has_stale_disk = volume.has_stale_disk();
    drop(volume);
    let check_each = |verify_data, outcome: &mut Outcome| {
        whole.iter().try_for_each(|Seated { seat, path, .. }| {
            let disks = Disks { focus: Some(*seat), ..disks.clone() };
            run_on_one(disks, mode, verify_data, &Naming(observer, shown(path))).map(|own| outcome.add(own))
        })
    };
    // Data is mended in its place, from a stale disk too, before a repair could give any of it up.
    let mends = mode != Mode::ReadOnly && (whole.len() == 2 || has_stale_disk);
    let mut outcome = Outcome::default();
    check_each(verify_data && !mends, &mut outcome)?;
    // A boot does not wait for a copy that the mount makes anyway.
    let catches_up =
        has_stale_disk && mends && (verify_data || mode == Mode::Repair) && outcome.exit_code() < 4;
    if mends && (verify_data || catches_up) {
        let is_sound = outcome.exit_code() < 4 && mend(&disks, verify_data, observer, &mut outcome)?;
        if verify_data && !is_sound {
            check_each(true, &mut outcome)?;
        }
    }
    for Seated { path, standing, .. } in others {
        observer.note(&match standing {
            Standing::Missing => {
                format!("the mirror's other disk ({}) is missing, and was not checked", shown(&path))
            }
            _ if catches_up => format!("{} was out of date, and has caught up", shown(&path)),
            _ => format!(
                "{} is out of date, and was not checked; it catches up at the next mount",
                shown(&path)
            ),
        });
    }
    Ok(outcome)
}

/// Has a stale disk catch up, and scrubs if `verify_data`. Returns whether no damage is left.
fn mend(disks: &Disks, verify_data: bool, observer: &dyn Observer, outcome: &mut Outcome) -> Result<bool> {
    let filesystem = Filesystem::open_unmounted(disks.clone(), true)?;
    let (work, mended) = (Work(&filesystem, observer), std::cell::RefCell::new(Vec::new()));
    let tell = |event| match event {
        Event::Progress { done, total } => observer.progress(Stage::Data, done, total),
        Event::Found(finding) if finding.is_mended => {
            let problem = Problem { risk: Risk::Safe, text: finding.to_string() };
            observer.problem(&problem);
            mended.borrow_mut().push(problem);
        }
        Event::Found(_) => {}
    };
    let left = scrub::catch_up(&filesystem, &work, &|done, total| tell(Event::Progress { done, total }))
        .and_then(|()| {
            if verify_data { scrub::run(&filesystem, &work, &tell).map(|it| it.unmended) } else { Ok(0) }
        });
    filesystem.close()?;
    if observer.is_cancelled() {
        return Err(volume::Error::Stopped.into());
    }
    outcome.problems.append(&mut mended.borrow_mut());
    outcome.is_repaired = !outcome.problems.is_empty();
    Ok(left? == 0)
}
