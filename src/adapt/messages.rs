//! What a command asks of an adapter, and what it hears back.

use crate::fs::tidy::{Age, Tidying};
use crate::learn::{Habit, Verdict};
use crate::scrub;
use crate::trace::Access;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Habits(Steering),
    Optimize(Task),
    Scrub,
    Gains,
    Status,
    Trace,
    Health {
        clear: bool,
    },
    /// Also if one was stopped, which [`Request::Scrub`] goes on with.
    ScrubFromTheStart,
}

/// What to do about habits. Each is answered with the list of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Steering {
    List,
    /// One habit or all, as text.
    Export {
        name: Option<String>,
    },
    Import(Vec<Habit>),
    Forget(String),
    /// Watches the descendants of a process. The daemon then has the kernel forget what it has cached.
    BeginLesson {
        teacher: u32,
    },
    /// If it `keeps` what they asked for, that becomes the habit `name`.
    EndLesson {
        teacher: u32,
        name: String,
        keeps: bool,
    },
}

/// One habit. The names of the fields are the keys of `annealfs habits --json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HabitRow {
    pub name: String,
    pub files: u64,
    pub bytes: u64,
    pub starts: u64,
    /// The drive's modelled time for one start with everything at home, and with all of it hot.
    pub before_ms: f64,
    pub after_ms: f64,
    /// How much of it is hot now.
    pub hot_bytes: u64,
    /// Whether it was imported or taught.
    pub pinned: bool,
    /// Whose it is, unless everybody's.
    #[serde(default)]
    pub user: Option<u32>,
    /// For how long the start that it was learned from, and the latest, kept the filesystem reading. Measured.
    pub first_start_ms: Option<f32>,
    pub latest_start_ms: Option<f32>,
}

/// How to do a round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Task {
    /// Only plan.
    pub dry_run: bool,
    /// Apply the plan whatever gain is predicted.
    pub force: bool,
    pub only: Option<Tier>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Tier {
    /// The cylinder map
    Cylinders,
    /// The hot area
    Hot,
    /// The order of files, directories and free space
    Files,
}

/// Any number of replies may come before the one that [`Reply::is_last`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Working(Stage),
    Accesses(Vec<Access>),
    Gains(Box<super::Gains>),
    Text(Vec<u8>),
    Habits(Vec<HabitRow>),
    Found(scrub::Finding),
    Scrubbed(scrub::Outcome),
    Optimized(Report),
    Status(Box<Status>),
    EndOfTrace,
    Failed(String),
    Health(scrub::Report),
}

impl Reply {
    pub fn is_last(&self) -> bool {
        !matches!(self, Self::Working(_) | Self::Accesses(_) | Self::Found(_) | Self::Text(_))
    }
}

/// What a round is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Planning,
    Tidying {
        done: u64,
        total: u64,
    },
    Scrubbing {
        done: u64,
        total: u64,
    },
    Exchanging {
        done: u64,
        total: u64,
    },
    MovingBlocks {
        done: u64,
        total: u64,
    },
    /// To a disk of a mirror, what it has missed.
    Copying {
        done: u64,
        total: u64,
    },
    FillingSsd,
}

/// When the next unasked round comes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Schedule {
    Never,
    /// Nothing has been read or written since the last one.
    AfterUse,
    /// At the first pause from this time on, or soon without one, in seconds since 1970.
    IdleAfter(f64),
}

/// What one round decided.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// When it read the log, in seconds since 1970.
    pub time_s: f64,
    pub accesses: u64,
    pub cylinders: Verdict,
    pub hot: Verdict,
    pub tidying: Tidying,
    pub exchanges: u64,
    pub blocks_in: u64,
    pub blocks_out: u64,
    /// The modelled time of the moves, were every cylinder full.
    pub moving_ms: f64,
}

impl Report {
    pub fn moves(&self) -> bool {
        self.cylinders.moves() || self.hot.moves() || self.tidying.moves()
    }
}

/// What has been learned and moved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// This and `exchanges` count over the image's life.
    pub rounds: u64,
    pub exchanges: u64,
    pub pending_exchanges: u64,
    pub cylinders: u32,
    pub cylinder_bytes: u64,
    pub displaced_cylinders: u64,
    pub hot_blocks: u64,
    pub hot_capacity_blocks: u64,
    pub sequences: u64,
    /// Accesses that came too fast to be logged, since the volume was opened.
    pub dropped_accesses: u64,
    pub now_s: f64,
    pub next_round: Schedule,
    pub working: Option<Stage>,
    /// Whether a plan has been begun and not finished.
    pub interrupted: bool,
    pub last_round: Option<Report>,
    /// The last round that moved anything.
    pub last_move: Option<Report>,
    pub last_scrub: Option<scrub::Outcome>,
    pub age: Age,
    /// The few that have gained the most. Only the mount's owner is told.
    pub measured_starts: Vec<MeasuredStart>,
    /// The most that the hot area saves on one start of each habit in it.
    pub modelled_saving_ms: f64,
    /// Its one disk, or the two of a mirror. The figures above are the first whole one's, but for the exchanges.
    pub disks: Vec<DiskStatus>,
    pub ssd: Option<crate::volume::SsdStatus>,
}

/// For how long a habit's first start, and its latest, kept the filesystem reading.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MeasuredStart {
    pub name: String,
    pub first_ms: f32,
    pub latest_ms: f32,
}

/// One disk. Unless it is whole, its figures are zero.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskStatus {
    pub path: String,
    pub state: crate::volume::Standing,
    pub exchanges: u64,
    pub displaced_cylinders: u64,
    pub hot_blocks: u64,
    /// Since the volume was opened.
    pub read_bytes: u64,
}
