//! What an owner asks first: is it safe, how full is it, what has it saved, and what will it do next.

use super::{Summary, Topic};
use crate::adapt::{DiskStatus, MeasuredStart, Schedule, Stage};
use crate::address::BLOCK_BYTES;
use crate::cli::round::those;
use crate::console::text::count;
use crate::console::units::{format_ms, format_seconds, format_size};
use crate::volume::{SsdStatus, Standing};

/// As in `1.00 GiB of 4.00 GiB (25%)`.
fn share(part_bytes: u64, all_bytes: u64) -> String {
    let percent = (100.0 * part_bytes as f64 / all_bytes.max(1) as f64).floor();
    format!("{} of {} ({percent}%)", format_size(part_bytes), format_size(all_bytes))
}

pub(super) fn standing(disk: &DiskStatus) -> &'static str {
    match disk.state {
        Standing::Whole => "up to date",
        Standing::CatchingUp => "catching up",
        Standing::Stale => "out of date",
        Standing::Failed => "failed",
        Standing::Missing => "missing",
    }
}

fn ssd(ssd: &SsdStatus) -> Vec<String> {
    if !ssd.in_use {
        return vec![format!("{} is not in use", ssd.path)];
    }
    let served = match ssd.reads {
        0 => "has had no read to serve yet".into(),
        reads => format!("has served {}% of {}", 100 * ssd.reads_served / reads, count(reads, "read")),
    };
    let [metadata, habits, files, room, today, budget, ever] = [
        ssd.metadata_bytes,
        ssd.habit_bytes,
        ssd.file_bytes,
        ssd.capacity_bytes,
        ssd.written_today_bytes,
        ssd.budget_bytes,
        ssd.written_bytes,
    ]
    .map(format_size);
    vec![
        format!("{} {served}", ssd.path),
        format!("it holds {metadata} of metadata, {habits} of habits and {files} of files, in {room}"),
        format!("{today} were written to it today, of {budget} allowed; {ever} in all"),
    ]
}

impl Summary {
    pub fn answers(&self) -> Vec<Topic> {
        let health = self.health.iter().map(|health| {
            let more = if health.is_healthy() { "" } else { ". `annealfs health` says what to do" };
            format!("{}{more}", health.summary())
        });
        let mirror = self.status.disks.iter().filter(|_| self.status.disks.len() > 1);
        let space = self.available_bytes.zip(self.size_bytes);
        vec![
            ("Health", health.collect()),
            ("Mirror", mirror.map(|disk| format!("{} is {}", disk.path, standing(disk))).collect()),
            ("Scrub", vec![self.scrub()]),
            ("Free space", space.map(|(available, size)| share(available, size)).into_iter().collect()),
            ("SSD", self.status.ssd.as_ref().map(ssd).unwrap_or_default()),
            ("Time saved", self.savings()),
            ("Next", vec![self.next()]),
        ]
    }

    fn scrub(&self) -> String {
        let stopped_bytes = self.health.as_ref().and_then(|health| health.report.scrubbed_bytes);
        match (self.status.working, stopped_bytes, self.status.last_scrub) {
            (Some(Stage::Scrubbing { done, total }), ..) => {
                format!("running; {} checked", share(done * BLOCK_BYTES, total * BLOCK_BYTES))
            }
            (_, Some(bytes), _) => {
                format!("stopped after {}; `annealfs scrub` goes on from there", format_size(bytes))
            }
            (.., Some(scrub)) => format!("{}: {scrub}", self.ago(scrub.time_s)),
            _ => "none yet; `annealfs scrub` reads and checks everything".into(),
        }
    }

    fn savings(&self) -> Vec<String> {
        let status = &self.status;
        let measured = status.measured_starts.iter().map(|MeasuredStart { name, first_ms, latest_ms }| {
            let [first, latest] = [*first_ms, *latest_ms].map(|time_ms| format_ms(time_ms.into()));
            format!("{name} read for {first} at its first start, {latest} at its latest (measured)")
        });
        let (saving, habits) = (format_ms(status.modelled_saving_ms), count(status.sequences, "habit"));
        let starts = if status.sequences == 1 { "on a cold start of" } else { "in all on cold starts of" };
        let modelled = those([
            (status.sequences > 0, format!("up to {saving} {starts} {habits} (modelled)")),
            (
                status.age.moved_bytes > 0,
                format!("{} of files and metadata were put in order", format_size(status.age.moved_bytes)),
            ),
            (status.displaced_cylinders > 0, "busy parts of the disk were moved closer together".into()),
        ]);
        let lines: Vec<String> = measured.chain(modelled).collect();
        if lines.is_empty() {
            return vec!["none yet; a program gains after its first cold start and one round".into()];
        }
        lines
    }

    fn next(&self) -> String {
        let status = &self.status;
        let when = match (status.working, status.next_round) {
            (Some(Stage::Planning), _) => return "it is planning a round of rearranging now".into(),
            (Some(Stage::Exchanging { done, total }), _) => {
                return format!(
                    "it is moving cylinders now, and has made {done} of {}",
                    count(total, "exchange")
                );
            }
            (Some(Stage::Tidying { .. }), _) => return "it is putting files in order now".into(),
            (Some(Stage::MovingBlocks { .. }), _) => return "it is copying to the hot area now".into(),
            (Some(Stage::FillingSsd), _) => return "it is copying to the SSD now".into(),
            (Some(Stage::Copying { done, total }), _) => {
                let copied = share(done * BLOCK_BYTES, total * BLOCK_BYTES);
                return format!("it is bringing the mirror up to date now; {copied} copied");
            }
            (None, Schedule::Never) if self.mounted => {
                return "nothing: the mount is read-only, has adapt=off, or its device does not rotate"
                    .into();
            }
            (Some(Stage::Scrubbing { .. }), _) => "after the scrub".into(),
            (None, Schedule::Never) => "once it is mounted, or with `annealfs optimize`".into(),
            (None, Schedule::AfterUse) => "after the disk is next used".into(),
            (None, Schedule::IdleAfter(due_s)) if due_s > status.now_s => {
                format!("in {}", format_seconds(due_s - status.now_s))
            }
            (None, Schedule::IdleAfter(_)) => String::from("within seconds"),
        };
        format!("{} round of rearranging {when}", if status.interrupted { "the rest of a" } else { "a" })
    }
}
