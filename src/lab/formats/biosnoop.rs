//! The output of biosnoop, as bcc prints it in Python and with libbpf, and of bpftrace scripts that
//! name their columns as it does.

use super::collect::{self, Collector, SECTOR_BYTES};
use super::error::expected;
use super::number::{self, digits};
use super::text::trim;
use super::{Access, Op};

const DAY_S: f64 = 86_400.0;
/// libbpf's biosnoop subtracts unsigned nanoseconds, so an event before its first one wraps around.
const WRAP_S: f64 = u64::MAX as f64 * 1e-9;
/// The Python tool pads `BYTES`, and right-aligns the next number, to this width with no space between.
const FIELD_WIDTH: usize = 7;

/// Where each value stands among the words of a row, were the program's name one word.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Biosnoop {
    header: Vec<String>,
    time: usize,
    time_unit_s: f64,
    op: usize,
    sector: usize,
    bytes: usize,
    program: Option<usize>,
    process: Option<usize>,
    disk: Option<usize>,
    /// With its unit in seconds.
    latency: Option<(usize, f64)>,
}

/// The first column that is `name` with a unit, as in `LAT(ms)`, and that unit in seconds.
fn timed_column(header: &[String], name: &str) -> Option<(usize, f64)> {
    header.iter().enumerate().find_map(|(index, word)| match word.strip_prefix(name)? {
        "(S)" | "STAMP" => Some((index, 1.0)),
        "(MS)" => Some((index, 1e-3)),
        "(US)" => Some((index, 1e-6)),
        "(NS)" => Some((index, 1e-9)),
        _ => None,
    })
}

impl Biosnoop {
    /// The layout whose header is `line`. One that does not say where requests went is an error.
    pub fn with_header(line: &str) -> Option<Result<Self, String>> {
        let header: Vec<String> = trim(line).split_whitespace().map(str::to_ascii_uppercase).collect();
        let column = |name: &str| header.iter().position(|word| word == name);
        let ((time, time_unit_s), latency) = (timed_column(&header, "TIME")?, timed_column(&header, "LAT"));
        let (program, process, disk) = (column("COMM"), column("PID"), column("DISK"));
        let (Some(op), Some(sector), Some(bytes)) = (column("T"), column("SECTOR"), column("BYTES")) else {
            return program.and(latency).map(|_| {
                Err("this output lacks the columns T, SECTOR and BYTES, as that of bpftrace's biosnoop.bt does, \
                     so it does not say what was read. Trace with bcc's biosnoop, or with \
                     bpftrace -e 'BEGIN { printf(\"TIME(ns) DISK T SECTOR BYTES PID\\n\") } \
                     tracepoint:block:block_rq_issue { printf(\"%llu %u %s %llu %u %d\\n\", \
                     elapsed, args->dev, args->rwbs, args->sector, args->bytes, pid) }'"
                    .into())
            });
        };
        if let Some(word) = header.iter().find(|word| word.starts_with("LAT") && latency.is_none()) {
            return Some(Err(expected("the latency with its unit, as in LAT(ms)", word)));
        }
        Some(Ok(Self { header, time, time_unit_s, op, sector, bytes, program, process, disk, latency }))
    }

    /// The layout of which `line` is a row, for output that has lost its header to `grep` or `tail`.
    pub fn with_row(line: &str) -> Option<Self> {
        let words: Vec<_> = trim(line).split_whitespace().collect();
        words.first()?.contains('.').then_some(())?;
        ["", "P", "QUE(ms)", "P QUE(ms)"].into_iter().find_map(|options| {
            let header = format!("TIME(s) COMM PID DISK T SECTOR BYTES {options} LAT(ms)");
            let layout = Self::with_header(&header)?.ok()?;
            matches!(layout.request(&words), Ok(Row::Request(..))).then_some(layout)
        })
    }

    /// Takes one line. `previous_s` is the time of the row before.
    pub fn take(&self, words: &[&str], previous_s: &mut f64, into: &mut Collector) -> Result<(), String> {
        match words {
            ["Possibly", "lost", count, ..] | ["lost" | "Lost", count, "events", ..] => {
                into.lost_events = into.lost_events.saturating_add(digits(count, "a count of lost events")?);
            }
            ["Attaching" | "Attached" | "Detaching..." | "[...]", ..] | [] => {}
            _ if words.iter().map(|word| word.to_ascii_uppercase()).eq(self.header.iter().cloned()) => {}
            _ => match self.request(words)? {
                Row::Request(disk, mut access) => {
                    if words[self.time].contains(':') {
                        // A time of day starts again at midnight.
                        access.time_s += ((*previous_s - access.time_s) / DAY_S).round().max(0.0) * DAY_S;
                    }
                    *previous_s = access.time_s;
                    into.push(disk, access);
                }
                Row::Unplaced => into.unplaced_requests += 1,
                Row::NoTransfer => {}
            },
        }
        Ok(())
    }

    fn request<'a>(&self, words: &[&'a str]) -> Result<Row<'a>, String> {
        let words = unglued(words);
        let columns = self.header.len();
        // A program's name may be any number of words, so the columns after it count from the right.
        let fits = if self.program.is_some() { words.len() + 1 >= columns } else { words.len() == columns };
        if !fits {
            return Err(expected(&format!("the columns {}", self.header.join(" ")), &words.join(" ")));
        }
        let word = |column: usize| match self.program {
            Some(program) if column > program => words[words.len() + column - columns],
            _ => words[column],
        };
        let completed_s = time_s(word(self.time), self.time_unit_s)?;
        let latency_s = self.latency.map_or(Ok(0.0), |(column, unit_s)| {
            number::Mark::Point.time(word(column), "a latency").map(|latency| latency * unit_s)
        })?;
        let flags = word(self.op);
        if flags.is_empty() || !flags.bytes().all(|flag| b"RWDEFNASMUB".contains(&flag)) {
            return Err(expected("the type R or W", flags));
        }
        let (op, bytes) = (number::op_of_flags(flags), digits(word(self.bytes), "a size in bytes")?);
        let (Some(op), 1..) = (op, bytes) else { return Ok(Row::NoTransfer) };
        let (disk, process) = (self.disk.map_or("0", word), self.process.map_or("0", word));
        let sector = match word(self.sector) {
            "-1" => u64::MAX,
            sector => digits(sector, "a sector number")?,
        };
        // Where the tool missed a request's start, or it was a command to the drive, the disk is blank
        // or unknown, or the sector is not set.
        let is_blank = process.parse::<u32>().is_err() && disk.parse::<u32>().is_ok();
        if is_blank || sector == u64::MAX || (sector == 0 && matches!(disk, "<unknown>" | "Unknown")) {
            return Ok(Row::Unplaced);
        }
        Self::placed(completed_s - latency_s, op, sector, bytes, process)
            .map(|access| Row::Request(disk, access))
    }

    fn placed(time_s: f64, op: Op, sector: u64, bytes: u64, process: &str) -> Result<Access, String> {
        let stream = process.parse().map_err(|_| expected("a process number", process))?;
        Ok(Access { stream, ..collect::access(time_s, op, sector.saturating_mul(SECTOR_BYTES), bytes)? })
    }
}

enum Row<'a> {
    Request(&'a str, Access),
    Unplaced,
    /// A flush or a discard.
    NoTransfer,
}

/// A time in `unit_s`, or a time of day. CPUs report apart, so it may lie before the first row's.
fn time_s(text: &str, unit_s: f64) -> Result<f64, String> {
    let part = |part: &str| part.parse::<f64>().ok().filter(|value| value.abs() < 1e19);
    let time_s = match text.split(':').map(part).collect::<Option<Vec<_>>>().as_deref() {
        Some([time]) => time * unit_s,
        Some([hours, minutes, seconds]) => hours * 3600.0 + minutes * 60.0 + seconds,
        _ => return Err(expected("a time", text)),
    };
    Ok(if (time_s - WRAP_S).abs() < DAY_S { time_s - WRAP_S } else { time_s })
}

/// Parts a size of a megabyte or more from the pattern or the long time that follows it with no space.
/// Only one cut leaves whole sectors before it and no leading zero after it.
fn unglued<'a>(words: &[&'a str]) -> Vec<&'a str> {
    let mut parted = Vec::with_capacity(words.len() + 1);
    for (index, word) in words.iter().enumerate() {
        let cut = |at: usize| {
            let (size, rest) = word.split_at_checked(at)?;
            let is_time = rest.len() >= FIELD_WIDTH && rest.contains('.') && !rest.starts_with('0');
            let is_size = size.parse::<u32>().is_ok_and(|size| u64::from(size) % SECTOR_BYTES == 0);
            (is_size && (is_time || matches!(rest, "R" | "S" | "?"))).then_some([size, rest])
        };
        let follows_sector = index > 1 && words[index - 1].parse::<u64>().is_ok();
        match (FIELD_WIDTH..word.len()).filter(|_| follows_sector).find_map(cut) {
            Some(parts) => parted.extend(parts),
            None => parted.push(*word),
        }
    }
    parted
}
