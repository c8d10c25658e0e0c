//! The formats of words between spaces: DiskSim's two, blkparse's text, fio's iolog, FIU's and biosnoop's.

use super::biosnoop::Biosnoop;
use super::collect::{self, Collector, SECTOR_BYTES, Stage};
use super::error::expected;
use super::number::{self, Mark, Ticks, digits};
use super::text::{is_remark, trim};
use super::{Access, Error, Op, Pacing, ReadOptions};
use std::io::BufRead;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Words {
    DiskSim,
    Validation,
    Blkparse,
    Fio { timed: bool },
    Fiu,
    Biosnoop(Biosnoop),
}

fn in_sectors(time_s: f64, op: Op, sector: &str, count: &str) -> Result<Access, String> {
    let offset = digits(sector, "a sector number")?.saturating_mul(SECTOR_BYTES);
    collect::access(time_s, op, offset, digits(count, "a count of sectors")?.saturating_mul(SECTOR_BYTES))
}

fn is_device_number(word: &str) -> bool {
    word.split_once(',')
        .is_some_and(|(major, minor)| major.parse::<u32>().is_ok() && minor.parse::<u32>().is_ok())
}

impl Words {
    pub fn with_header(line: &str) -> Option<Result<Self, String>> {
        Self::fio(line).map(Ok).or_else(|| Some(Biosnoop::with_header(line)?.map(Self::Biosnoop)))
    }

    fn fio(header: &str) -> Option<Self> {
        match trim(header) {
            "fio version 2 iolog" => Some(Self::Fio { timed: false }),
            "fio version 3 iolog" => Some(Self::Fio { timed: true }),
            _ => None,
        }
    }

    pub fn with_row(line: &str) -> Option<Self> {
        let words: Vec<_> = trim(line).split_whitespace().collect();
        let numeric = |words: &[&str]| words.iter().all(|word| word.parse::<f64>().is_ok());
        match words.len() {
            7.. if is_device_number(words[0]) && numeric(&words[1..5]) => Some(Self::Blkparse),
            6 if number::op(words[0]).is_ok() && numeric(&words[2..]) => Some(Self::Validation),
            5 if numeric(&words[..4]) => Some(Self::DiskSim),
            8.. if fiu(line, &words, &mut Ticks::default()).is_ok() => Some(Self::Fiu),
            _ => Biosnoop::with_row(line).map(Self::Biosnoop),
        }
    }

    /// Reads the lines in `input`, of which the first has the number `first_line`.
    pub fn read(
        self,
        input: impl BufRead,
        first_line: u64,
        options: &ReadOptions,
        into: &mut Collector,
    ) -> Result<(), Error> {
        let (mut clock_s, mut ticks) = (0.0, Ticks::default());
        for (bytes, line) in input.split(b'\n').zip(first_line..) {
            let bytes = bytes?;
            let text = String::from_utf8_lossy(&bytes);
            // A terminal echoes the Ctrl-C that ends a tracer.
            let text = trim(trim(&text).trim_start_matches("^C"));
            if text.is_empty() || is_remark(text) || Self::fio(text).as_ref() == Some(&self) {
                continue;
            }
            let words: Vec<_> = text.split_whitespace().collect();
            let taken = match &self {
                Self::DiskSim => disksim(text, &words, into),
                Self::Validation => validation(text, &words, &mut clock_s, into),
                Self::Blkparse => blkparse(text, &words, into),
                Self::Fio { timed } => fio(text, &words, *timed, &mut clock_s, into),
                Self::Fiu => fiu(text, &words, &mut ticks).map(|(device, access)| into.push(&device, access)),
                Self::Biosnoop(layout) => layout.take(&words, &mut clock_s, into),
            };
            taken.map_err(|problem| Error::Line { line, problem })?;
            into.check_limits()?;
        }
        match self {
            Self::DiskSim => scale_disksim_times(options.time_unit_s, into),
            Self::Validation | Self::Fio { timed: false } => into.pacing = Pacing::Closed,
            Self::Biosnoop(_) => into.is_by_completion = true,
            Self::Blkparse | Self::Fio { timed: true } | Self::Fiu => {}
        }
        Ok(())
    }
}

fn disksim(line: &str, words: &[&str], into: &mut Collector) -> Result<(), String> {
    let &[time, device, sector, count, flags] = words else {
        return Err(expected("DiskSim's time, device, sector, sectors and flags", line));
    };
    digits(device, "a device number")?;
    let flags = u64::from_str_radix(flags.trim_start_matches("0x"), 16)
        .map_err(|_| expected("flags in hexadecimal", flags))?;
    let op = if flags & 1 == 1 { Op::Read } else { Op::Write };
    into.push(device, in_sectors(Mark::Point.time(time, "a time")?, op, sector, count)?);
    Ok(())
}

/// DiskSim counts milliseconds, but SSD simulators write nanoseconds in the same format.
fn scale_disksim_times(unit_s: Option<f64>, into: &mut Collector) {
    const LONGEST_LIKELY_MEAN_GAP_MS: f64 = 2000.0;
    let unit_s = unit_s.unwrap_or_else(|| {
        let (mut first, mut last, mut count, mut all_whole) = (f64::MAX, 0f64, 0.0, true);
        for access in into.accesses_mut() {
            (first, last, count) = (first.min(access.time_s), last.max(access.time_s), count + 1.0);
            all_whole &= access.time_s.fract() == 0.0;
        }
        if all_whole && last - first > count * LONGEST_LIKELY_MEAN_GAP_MS {
            into.notes
                .push("the times look like nanoseconds and are read so; --time-unit overrides that".into());
            1e-9
        } else {
            1e-3
        }
    });
    into.accesses_mut().for_each(|access| access.time_s *= unit_s);
}

/// The measured service time is checked for its form and then dropped: only think times move the clock.
fn validation(line: &str, words: &[&str], clock_s: &mut f64, into: &mut Collector) -> Result<(), String> {
    let &[op, _, sector, count, measured, think] = words else {
        return Err(expected("R or W, a word, sector, sectors, service time and think time", line));
    };
    Mark::Point.time(measured, "a service time in microseconds")?;
    into.push("0", in_sectors(*clock_s, number::op(op)?, sector, count)?);
    *clock_s += Mark::Point.time(think, "a think time in microseconds")? * 1e-6;
    Ok(())
}

/// The request and its device. A program's name may be several words, and copies often drop the digests.
fn fiu(line: &str, words: &[&str], ticks: &mut Ticks) -> Result<(String, Access), String> {
    let is_request = |fields: &&[&str]| number::op(fields[2]).is_ok();
    let request = words.get(2..).and_then(|rest| rest.windows(5).rfind(is_request));
    let (&[time, process, ..], Some(&[sector, count, op, major, minor])) = (words, request) else {
        return Err(expected(
            "FIU's time, process, name, sector, sectors, R or W, major, minor and MD5",
            line,
        ));
    };
    let time_s = ticks.elapsed_s(digits(time, "a time in nanoseconds")?, 1e9);
    let stream = process.parse().map_err(|_| expected("a process number", process))?;
    let device =
        format!("{},{}", digits(major, "a major device number")?, digits(minor, "a minor device number")?);
    Ok((device, Access { stream, ..in_sectors(time_s, number::op(op)?, sector, count)? }))
}

fn blkparse(line: &str, words: &[&str], into: &mut Collector) -> Result<(), String> {
    const SUMMARY: [&str; 13] = [
        "CPU",
        "Total",
        "Read",
        "Write",
        "IO",
        "PC",
        "Throughput",
        "Events",
        "Skips",
        "Input",
        "Allocation",
        "Dispatch",
        "Trace started",
    ];
    let (device, time, process, action, kind, rest) = match words {
        [device, _, _, time, process, action, kind, rest @ ..] if is_device_number(device) => {
            (device, time, process, action, kind, rest)
        }
        _ if SUMMARY.iter().any(|start| line.starts_with(start)) => return Ok(()),
        _ => return Err(expected("blkparse's device, CPU, sequence, time, process, action and kind", line)),
    };
    let stage = match *action {
        "D" => Stage::Issued,
        "Q" => Stage::Queued,
        "C" => Stage::Completed,
        _ => return Ok(()),
    };
    let Some(op) = number::op_of_flags(kind) else { return Ok(()) };
    match rest {
        [sector, "+", count, ..] => {
            let access = in_sectors(Mark::Point.time(time, "a time in seconds")?, op, sector, count)?;
            let stream = process.parse().map_err(|_| expected("a process number", process))?;
            into.push_at(stage, device, Access { stream, ..access });
            Ok(())
        }
        // Flushes and SCSI commands name no sectors.
        _ if rest.iter().take(2).any(|word| word.starts_with(['[', '('])) => Ok(()),
        _ => Err(expected("SECTOR + COUNT", &rest.join(" "))),
    }
}

fn fio(
    line: &str,
    mut words: &[&str],
    timed: bool,
    clock_s: &mut f64,
    into: &mut Collector,
) -> Result<(), String> {
    if timed && let [time, rest @ ..] = words {
        *clock_s = Mark::Point.time(time, "a time in microseconds")? * 1e-6;
        words = rest;
    }
    match words {
        [_, .., "add" | "open" | "close"]
        | [_, .., "sync" | "datasync" | "sync_file_range" | "trim", _, _] => {}
        [_, .., "wait", delay, _] => *clock_s += Mark::Point.time(delay, "a delay in microseconds")? * 1e-6,
        [file @ .., op @ ("read" | "write"), offset, size] if !file.is_empty() => {
            let (offset, size) = (digits(offset, "an offset in bytes")?, digits(size, "a size in bytes")?);
            into.push(&file.join(" "), collect::access(*clock_s, number::op(op)?, offset, size)?);
        }
        _ => return Err(expected("fio's file, action, offset and length", line)),
    }
    Ok(())
}
