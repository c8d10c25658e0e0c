//! What a volume has gained, and what is still to gain.
//!
//! Every figure is the volume's own: the daemon of a mount, or an adapter over an image, answers as it
//! does for `status`, `habits` and `optimize --dry-run`.

use super::html::Page;
use super::pictures::{Picture, Pictures};
use crate::adapt::{Gains, HabitRow, Reply, Report, Request, StartCost, Status, Steering, Task};
use crate::cli::habits::copied;
use crate::cli::round::{Tense, change, tiers};
use crate::cli::status::{Summary, describe_disk, describe_order, out_of_order};
use crate::console::text::{count, plain};
use crate::console::units::{format_ms, format_size};
use crate::daemon::control::Target;
use crate::drive::Profile;
use crate::fs::tidy::{Disorder, Tidying};
use crate::learn::{Prediction, Verdict};
use anyhow::{Result, bail};
use std::path::Path;

const SIDES: [&str; 2] = ["With nothing moved", "Now"];

pub(super) struct Volume {
    gains: Gains,
    habits: Vec<HabitRow>,
    next_round: Report,
    summary: Summary,
}

fn gain(verdict: Verdict) -> Option<String> {
    let Verdict::Gain(Prediction { before_ms, after_ms, .. }) = verdict else { return None };
    (after_ms < before_ms).then(|| change(before_ms, after_ms))
}

fn tidied(tidying: Tidying) -> Option<String> {
    tidying
        .moves()
        .then(|| format!("put {} of files and metadata in order", format_size(tidying.moved_bytes)))
}

impl Volume {
    /// An image is priced for `profile`; a mount has its own.
    pub fn ask(target: &Target, path: &Path, profile: &Profile) -> Result<Self> {
        let ask = |request| target.ask(request, profile.clone(), &|_| true);
        let plan = Request::Optimize(Task { dry_run: true, ..Task::default() });
        match (ask(Request::Gains)?, ask(Request::Habits(Steering::List))?, ask(plan)?) {
            (Reply::Gains(gains), Reply::Habits(habits), Reply::Optimized(next_round)) => {
                let summary = Summary::ask(target, path, profile.clone())?;
                Ok(Self { gains: *gains, habits, next_round, summary })
            }
            _ => bail!("the daemon gave an answer to another question"),
        }
    }

    pub fn gained(&self) -> String {
        let starts = &self.gains.starts;
        let [unmoved_ms, now_ms] =
            [0, 1].map(|side| starts.iter().map(|start| start.drive_ms[side]).sum::<f64>());
        let time = match &starts[..] {
            [StartCost { name, .. }] => format!("the disk's modelled time for a start of {}", plain(name)),
            _ => format!("the disk's modelled time for a start of each of {} habits", starts.len()),
        };
        let last =
            self.summary.status.last_move.into_iter().flat_map(|Report { cylinders, tidying, .. }| {
                [
                    gain(cylinders).map(|gain| format!("cut the time of recent reads and writes {gain}")),
                    tidied(tidying),
                ]
            });
        let last = last.flatten().collect::<Vec<_>>().join(", and ");
        let habits = match now_ms / unmoved_ms {
            _ if unmoved_ms == 0.0 => "Gained so far: no habit is known yet.".into(),
            ..0.995 => format!("Gained so far: moving has cut {time} {}.", change(unmoved_ms, now_ms)),
            1.005.. => format!("Lost so far: moving has raised {time} {}.", change(unmoved_ms, now_ms)),
            _ => format!("Gained so far: nothing in {time}, which is {now_ms:.0} ms."),
        };
        if last.is_empty() { habits } else { format!("{habits} The last moves {last}.") }
    }

    pub fn still_to_gain(&self) -> String {
        let Report { hot, cylinders, tidying, .. } = self.next_round;
        let parts = [
            gain(hot).map(|gain| format!("cut the time of the starts that it copies {gain}")),
            gain(cylinders).map(|gain| format!("cut the time of recent reads and writes {gain}")),
            tidied(tidying),
        ];
        match parts.into_iter().flatten().collect::<Vec<_>>().join(", and ") {
            parts if parts.is_empty() => "Still to gain: nothing that a round can foresee.".into(),
            parts => format!("Still to gain: the next round would {parts}."),
        }
    }

    pub fn write(&self, page: &mut Page) -> Result<()> {
        page.answers(self.summary.answers());
        self.write_habits(page)?;
        self.write_age(page);
        page.fold("What was moved, and why", |page| {
            page.paragraph(&self.gained());
            page.paragraph(&self.still_to_gain());
            self.write_rounds(page);
            self.write_disks(page);
            self.write_accesses(page)
        })
    }

    fn write_habits(&self, page: &mut Page) -> Result<()> {
        if self.gains.reads[0].is_empty() {
            return Ok(());
        }
        page.section(
            "Programs' starts",
            &format!(
                "How long each spent reading. The model starts cold, on the drive profile \"{}\", and leaves out a program's own work.",
                self.gains.drive
            ),
        );
        let measured = |time_ms: Option<f32>| time_ms.map_or("-".into(), |it| format_ms(it.into()));
        let rows = self.habits.iter().filter_map(|habit| {
            let start = self.gains.starts.iter().find(|start| start.name == habit.name)?;
            let [unmoved, now] = start.drive_ms.map(format_ms);
            let [first, latest] = [habit.first_start_ms, habit.latest_start_ms].map(measured);
            let (starts, size) = (habit.starts.to_string(), format_size(habit.bytes));
            Some([habit.name.clone(), starts, size, copied(habit), first, latest, unmoved, now])
        });
        let heads = [
            "habit",
            "starts",
            "reads",
            "copied",
            "first, measured",
            "latest, measured",
            "with nothing moved, modelled",
            "now, modelled",
        ];
        page.table(heads, rows);
        let [before, now] = [0, 1].map(|side| {
            let (places, services_ms) = self.gains.reads[side].iter().copied().unzip();
            Picture { caption: SIDES[side].into(), places, services_ms }
        });
        let has_moved = self.summary.status.hot_blocks + self.summary.status.displaced_cylinders > 0;
        let starts = Pictures::new(before, has_moved.then_some(now));
        starts.accesses(page, "Where the head goes", "The reads of one start of each habit.")?;
        page.fold("How long each of those reads takes", |page| {
            starts.service_times().map(|it| page.figures([it]))
        })
    }

    fn write_accesses(&self, page: &mut Page) -> Result<()> {
        let (Gains { logged, logged_on_second, .. }, status) = (&self.gains, &self.summary.status);
        if logged[0].is_empty() {
            return Ok(());
        }
        let picture = |caption: &str, places: &[u64]| Picture {
            caption: caption.into(),
            places: places.to_vec(),
            services_ms: Vec::new(),
        };
        let [before, now] = [0, 1].map(|side| picture(SIDES[side], &logged[side]));
        let pictures = Pictures::new(before, (status.displaced_cylinders > 0).then_some(now));
        pictures.accesses(
            page,
            "Accesses over the disk",
            "Where the cylinder map puts the latest logged accesses.",
        )?;
        pictures.transitions(page)?;
        let (Some(places), [first, second]) = (logged_on_second, &status.disks[..]) else { return Ok(()) };
        let pictures = Pictures::new(picture(&first.path, &logged[1]), Some(picture(&second.path, places)));
        pictures.accesses(page, "Accesses over each disk", "Where each disk's own map puts them.")
    }

    fn write_disks(&self, page: &mut Page) {
        if self.summary.status.disks.len() > 1 {
            page.section("Mirror", "Each disk has its own map. Other sections show the first that is whole.");
            let rows = self.summary.status.disks.iter().map(|disk| [disk.path.clone(), describe_disk(disk)]);
            page.table_of_words(["disk", "state"], rows);
        }
    }

    fn write_rounds(&self, page: &mut Page) {
        let Status { rounds, exchanges, last_move, .. } = &self.summary.status;
        let (rounds, exchanges) = (count(*rounds, "round"), count(*exchanges, "exchange"));
        page.section("Rounds", &format!("So far {rounds}, with {exchanges} of cylinders."));
        let done = |report: Report| tiers(&report, Tense::Done).map(|(_, outcome)| outcome);
        let last = last_move.map_or_else(|| ["none yet"; 3].map(String::from), done);
        let ago = last_move.map_or(String::new(), |report| format!(", {}", self.summary.ago(report.time_s)));
        let rows = tiers(&self.next_round, Tense::Planned).into_iter().zip(last);
        page.table_of_words(
            ["", &format!("The last moves{ago}"), "A round now"],
            rows.map(|((tier, next), last)| [tier.into(), last, next]),
        );
    }

    fn write_age(&self, page: &mut Page) {
        let age = &self.summary.status.age;
        page.section("Order of files", &format!("Today, {}.", describe_order(age).join("; ")));
        let row = |Disorder { path, best_ms, excess_ms }: &Disorder| {
            [path.clone(), format_ms(*best_ms), format_ms(best_ms + excess_ms)]
        };
        if out_of_order(age).next().is_some() {
            let heads = ["most out of order", "read at best, modelled", "read now, at most"];
            page.table(heads, out_of_order(age).map(row));
        }
    }
}
