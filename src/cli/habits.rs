//! `annealfs habits`.

use super::optimize::ask_with_bar;
use crate::adapt::{HabitRow, Reply, Request, Steering};
use crate::console::units::format_size;
use crate::daemon::control::Target;
use crate::daemon::input::create_output;
use crate::learn::{Habit, text};
use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

/// Far more than the habits that any volume has room for.
const LARGEST_FILE_BYTES: u64 = 128 << 20;

/// List the habits that have been learned, or export, import or forget them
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
    /// Add the habits in FILE, or in standard input for -, and lay them down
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
    let width = rows.iter().map(|row| row.name.chars().count()).fold("Habit".len(), usize::max);
    writeln!(
        out,
        "{:width$}  {:>6}  {:>7}  {:>10}  {:>6}  {:>9}  {:>9}  {:>10}",
        "Habit", "User", "Files", "Size", "Starts", "At home", "Hot", "Laid down"
    )?;
    for row in rows {
        let [before, after] = [row.before_ms, row.after_ms].map(|time_ms| format!("{time_ms:.0} ms"));
        let user = row.user.map_or("all".into(), |user| user.to_string());
        let [size, hot] = [row.bytes, row.hot_bytes].map(format_size);
        writeln!(
            out,
            "{:width$}  {user:>6}  {:>7}  {size:>10}  {:>6}  {before:>9}  {after:>9}  {hot:>10}",
            row.name, row.files, row.starts
        )?;
    }
    writeln!(out, "The times are the disk's for one start, modelled.")
}
