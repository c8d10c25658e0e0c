//! `annealfs habits`.

use super::optimize::ask_with_bar;
use crate::adapt::{HabitRow, Reply, Request, Steering};
use crate::console::text::plain;
use crate::console::units::{format_ms, format_size};
use crate::daemon::control::Target;
use crate::daemon::input::create_output;
use crate::learn::{Habit, text};
use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

/// Far more than the habits that any volume has room for.
const LARGEST_FILE_BYTES: u64 = 128 << 20;

/// List the programs' starts that were learned, or export, import or forget them
///
/// A habit is what a program reads as it starts. Those that save the most time come first.
#[derive(Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("action").args(["export", "import", "forget"])))]
pub struct Options {
    /// A mount point or an image
    pub target: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Write the habits to FILE as text, or to standard output for -
    #[arg(long, value_name = "FILE")]
    pub export: Option<PathBuf>,
    /// Export only this habit
    #[arg(long, value_name = "NAME", requires = "export")]
    pub name: Option<String>,
    /// Add the habits in FILE, or in standard input for -, and copy what they read to the hot area
    #[arg(long, value_name = "FILE")]
    pub import: Option<PathBuf>,
    /// Drop a habit, and its copies
    #[arg(long, value_name = "NAME")]
    pub forget: Option<String>,
}

pub fn run(options: &Options) -> Result<()> {
    if let Some(path) = &options.export {
        return export(options, path);
    }
    let steering = match (&options.import, &options.forget) {
        (Some(path), _) => Steering::Import(load(path).with_context(|| path.display().to_string())?),
        (_, Some(name)) => Steering::Forget(name.clone()),
        _ => Steering::List,
    };
    let target = Target::find(&options.target, steering != Steering::List)?;
    let rows = steer(&target, steering).with_context(|| options.target.display().to_string())?;
    let mut out = io::stdout().lock();
    match options.json {
        true => writeln!(out, "{}", serde_json::to_string_pretty(&serde_json::json!({ "habits": rows }))?)?,
        false => write_table(&mut out, &rows)?,
    }
    Ok(())
}

/// Carries out `steering`, and returns the habits as they are afterwards.
pub(super) fn steer(target: &Target, steering: Steering) -> Result<Vec<HabitRow>> {
    match ask_with_bar(target, Request::Habits(steering), <_>::default())? {
        Reply::Habits(rows) => Ok(rows),
        _ => bail!("the daemon gave an answer to another question"),
    }
}

fn load(path: &Path) -> Result<Vec<Habit>> {
    let file: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(std::fs::File::open(path)?) };
    let mut bytes = Vec::new();
    file.take(LARGEST_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= LARGEST_FILE_BYTES,
        "it is larger than {}",
        format_size(LARGEST_FILE_BYTES)
    );
    Ok(text::parse(&crate::trace::decode_text(&bytes)?)?)
}

fn export(options: &Options, path: &Path) -> Result<()> {
    // The file is made only once there is something to put in it.
    let open = || -> Result<Box<dyn Write + Send>> {
        Ok(if path == Path::new("-") {
            Box::new(io::stdout())
        } else {
            Box::new(create_output(path, &options.target)?)
        })
    };
    let (output, failure) = (Mutex::new(None), Mutex::new(None));
    let write = |text: &[u8]| -> Result<()> {
        let mut output = output.lock();
        let mut file = output.take().map_or_else(open, Ok)?;
        file.write_all(text).with_context(|| path.display().to_string())?;
        *output = Some(file);
        Ok(())
    };
    let take = |reply| match reply {
        Reply::Text(text) => write(&text).map_err(|error| *failure.lock() = Some(error)).is_ok(),
        _ => true,
    };
    let request = Request::Habits(Steering::Export { name: options.name.clone() });
    let asked = Target::find(&options.target, false)?.ask(request, <_>::default(), &take);
    failure
        .into_inner()
        .map_or_else(|| asked.map(drop).with_context(|| options.target.display().to_string()), Err)
}

pub(super) fn write_table(out: &mut impl Write, rows: &[HabitRow]) -> io::Result<()> {
    if rows.is_empty() {
        return writeln!(
            out,
            "No habit has been learned yet. One is, when a program starts from a cold cache."
        );
    }
    let time = |time_ms: Option<f32>| time_ms.map_or("-".into(), |time_ms| format_ms(time_ms.into()));
    let cells = |row: &HabitRow| {
        [
            plain(&row.name),
            row.user.map_or("all".into(), |user| user.to_string()),
            row.starts.to_string(),
            format_size(row.bytes),
            copied(row),
            time(row.first_start_ms),
            time(row.latest_start_ms),
            format_ms((row.before_ms - row.after_ms).max(0.0)),
        ]
    };
    let heads = ["Habit", "User", "Starts", "Reads", "Copied", "First", "Latest", "Saves"].map(String::from);
    let lines: Vec<_> = [heads].into_iter().chain(rows.iter().map(cells)).collect();
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; 8] = std::array::from_fn(width);
    for [name, figures @ ..] in &lines {
        write!(out, "{name:0$}", widths[0])?;
        figures.iter().zip(&widths[1..]).try_for_each(|(cell, &width)| write!(out, "  {cell:>width$}"))?;
        writeln!(out)?;
    }
    writeln!(out, "\nFirst, Latest: how long those starts spent reading, as measured.")?;
    writeln!(out, "Saves: on each cold start, once all is copied to the hot area (modelled).")
}

/// How much of a habit is in the hot area.
pub(super) fn copied(row: &HabitRow) -> String {
    format!("{}%", (100 * row.hot_bytes / row.bytes.max(1)).min(100))
}
