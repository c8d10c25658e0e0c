//! What a volume has gained, and what is still to gain.
//!
//! Every figure is the volume's own: the daemon of a mount, or an adapter over an image, answers as it
//! does for `status`, `habits` and `optimize --dry-run`.

use super::html::Page;
use super::pictures::{Picture, Pictures};
use crate::adapt::{Gains, HabitRow, Reply, Report, Request, StartCost, Status, Steering, Task};
use crate::console::units::{format_seconds, format_size};
use crate::daemon::control::Target;
use crate::drive::Profile;
use crate::fs::tidy::{Age, Disorder, Tidying};
use crate::learn::{Prediction, Verdict};
use anyhow::{Result, bail};

const SIDES: [&str; 2] = ["With nothing moved", "Now"];

pub(super) struct Volume {
    gains: Gains,
    habits: Vec<HabitRow>,
    next_round: Report,
    status: Status,
}

/// As in `by 80.0%, from 500 to 100 ms`.
fn change(before_ms: f64, after_ms: f64) -> String {
    format!(
        "by {:.1}%, from {before_ms:.0} to {after_ms:.0} ms",
        (100.0 * (1.0 - after_ms / before_ms)).abs()
    )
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
    pub fn ask(target: &Target, profile: &Profile) -> Result<Self> {
        let ask = |request| target.ask(request, profile.clone(), &|_| true);
        let plan = Request::Optimize(Task { dry_run: true, ..Task::default() });
        match (ask(Request::Gains)?, ask(Request::Habits(Steering::List))?, ask(plan)?, ask(Request::Status)?)
        {
            (
                Reply::Gains(gains),
                Reply::Habits(habits),
                Reply::Optimized(next_round),
                Reply::Status(status),
            ) => Ok(Self { gains: *gains, habits, next_round, status: *status }),
            _ => bail!("the daemon gave an answer to another question"),
        }
    }

    pub fn gained(&self) -> String {
        let starts = &self.gains.starts;
        let [unmoved_ms, now_ms] =
            [0, 1].map(|side| starts.iter().map(|start| start.drive_ms[side]).sum::<f64>());
        let time = match &starts[..] {
            [StartCost { name, .. }] => format!("the drive's modelled time for a start of {name}"),
            _ => format!("the drive's modelled time for a start of each of {} habits", starts.len()),
        };
        let last = self.status.last_move.into_iter().flat_map(|Report { cylinders, tidying, .. }| {
            [gain(cylinders).map(|gain| format!("cut the time of logged accesses {gain}")), tidied(tidying)]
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
            gain(hot).map(|gain| format!("cut the time of the starts that it lays down {gain}")),
            gain(cylinders).map(|gain| format!("cut the time of logged accesses {gain}")),
            tidied(tidying),
        ];
        match parts.into_iter().flatten().collect::<Vec<_>>().join(", and ") {
            parts if parts.is_empty() => "Still to gain: nothing that a round can foresee.".into(),
            parts => format!("Still to gain: the next round would {parts}."),
        }
    }

    pub fn write(&self, page: &mut Page) -> Result<()> {
        page.verdict(&self.gained());
        page.verdict(&self.still_to_gain());
        page.paragraph(&format!(
            "Starts are modelled on the drive {}, from cold, and with the mount's reading ahead both before and after. \
             A program's own work comes on top of them, or overlaps them.",
            self.gains.drive
        ));
        let has_moved = self.status.hot_blocks + self.status.displaced_cylinders > 0;
        if !self.gains.reads[0].is_empty() {
            self.write_habits(page);
            let [before, now] = [0, 1].map(|side| {
                let (places, services_ms) = self.gains.reads[side].iter().copied().unzip();
                Picture { caption: SIDES[side].into(), places, services_ms }
            });
            let starts = Pictures::new(before, has_moved.then_some(now));
            starts.accesses(
                page,
                "Starts over the disk",
                "Where the reads of one start of each habit go.",
            )?;
            page.figures([starts.service_times()?]);
        }
        self.write_disks(page);
        self.write_rounds(page);
        self.write_age(page);
        if !self.gains.logged[0].is_empty() {
            let [before, now] = [0, 1].map(|side| Picture {
                caption: SIDES[side].into(),
                places: self.gains.logged[side].clone(),
                services_ms: Vec::new(),
            });
            let logged = Pictures::new(before, (self.status.displaced_cylinders > 0).then_some(now));
            logged.accesses(
                page,
                "Accesses over the disk",
                "Where the cylinder map puts the latest logged accesses.",
            )?;
            logged.transitions(page)?;
            if let (Some(second), [first_disk, second_disk]) =
                (&self.gains.logged_on_second, &self.status.disks[..])
            {
                let [first, second] =
                    [(first_disk, &self.gains.logged[1]), (second_disk, second)].map(|(disk, places)| {
                        Picture {
                            caption: disk.path.clone(),
                            places: places.clone(),
                            services_ms: Vec::new(),
                        }
                    });
                Pictures::new(first, Some(second)).accesses(
                    page,
                    "Accesses over each disk",
                    "Where each disk's own map puts them.",
                )?;
            }
        }
        Ok(())
    }

    fn write_habits(&self, page: &mut Page) {
        page.section("Habits", "What each program reads as it starts, and the drive's time for that.");
        let rows = self.gains.starts.iter().filter_map(
            |StartCost { name, drive_ms: [unmoved_ms, now_ms], .. }| {
                let habit = self.habits.iter().find(|habit| habit.name == *name)?;
                Some([
                    name.clone(),
                    habit.starts.to_string(),
                    habit.files.to_string(),
                    format_size(habit.bytes),
                    format_size(habit.hot_bytes),
                    format!("{unmoved_ms:.0} ms"),
                    format!("{now_ms:.0} ms"),
                    format!("{:.0} ms", habit.after_ms),
                ])
            },
        );
        page.table(
            ["habit", "starts", "files", "size", "hot", "nothing moved", "now", "all of it hot"],
            rows,
        );
    }

    fn write_disks(&self, page: &mut Page) {
        if self.status.disks.len() > 1 {
            page.section("Mirror", "Each disk has its own map. Other sections show the first that is whole.");
            let rows =
                self.status.disks.iter().map(|disk| [disk.path.clone(), crate::cli::status::describe(disk)]);
            page.table_of_words(["disk", "state"], rows);
        }
    }

    fn write_rounds(&self, page: &mut Page) {
        let Status { rounds, exchanges, last_move, now_s, .. } = &self.status;
        page.section("Rounds", &format!("Rounds so far: {rounds}. Exchanges of cylinders: {exchanges}."));
        let verdicts = |report: &Report| {
            [report.tidying.to_string(), report.cylinders.to_string(), report.hot.to_string()]
        };
        let last = last_move.as_ref().map_or_else(|| ["none yet"; 3].map(String::from), verdicts);
        let ago = last_move.map_or(String::new(), |report| {
            format!(", {} ago", format_seconds((now_s - report.time_s).max(0.0)))
        });
        let rows = ["Files", "Cylinders", "Hot area"].into_iter().zip(last).zip(verdicts(&self.next_round));
        page.table_of_words(
            ["", &format!("The last moves{ago}"), "A round now"],
            rows.map(|((tier, last), next)| [tier.into(), last, next]),
        );
    }

    fn write_age(&self, page: &mut Page) {
        let age = &self.status.age;
        let summary = Age { worst: Vec::new(), ..age.clone() }.to_string();
        page.section(
            "Age",
            &format!("Today, {}.", summary.lines().map(str::trim).collect::<Vec<_>>().join("; ")),
        );
        page.paragraph("Reading ahead hides some disorder, so what the order of files costs here and above is an upper bound.");
        let row = |Disorder { path, best_ms, excess_ms }: &Disorder| {
            [path.clone(), format!("{best_ms:.0} ms"), format!("{:.0} ms", best_ms + excess_ms)]
        };
        if !age.worst.is_empty() {
            page.table(["most out of order", "read at best", "read now, at most"], age.worst.iter().map(row));
        }
    }
}
