//! The formats of delimited cells: the native CSV, MSR Cambridge, SPC and Alibaba.

use super::Error;
use super::collect::{self, Collector, SECTOR_BYTES};
use super::number::{self, Mark, Ticks};
use super::text::{is_remark, trim};
use std::cell::Cell;
use std::fmt::Write;
use std::io::Read;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// With the empty lines before it.
const LONGEST_ROW_BYTES: usize = 16 << 20;
const NATIVE_COLUMNS: [&str; 4] = ["time", "op", "offset", "size"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Native,
    Msr,
    Spc,
    /// With the column of the device.
    Alibaba(usize),
}

/// How the rows of one file are laid out.
#[derive(Clone, Debug)]
pub(super) struct Table {
    kind: Kind,
    delimiter: u8,
    /// Where the time, op, offset and size are.
    columns: [usize; 4],
    /// Empty if there is none.
    header: Vec<String>,
}

fn reader<R: Read>(input: R, delimiter: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(input)
}

/// Ends a row that an unclosed quote would make of the rest of the file.
struct Rationed<'a, R> {
    input: R,
    room: &'a Cell<usize>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let most = buffer.len().min(self.room.get());
        self.input.read(&mut buffer[..most]).inspect(|count| self.room.set(self.room.get() - count))
    }
}

fn cells(line: &str, delimiter: u8) -> Vec<String> {
    let record = reader(line.as_bytes(), delimiter).into_records().next().and_then(Result::ok);
    record.iter().flatten().map(|cell| trim(cell).to_owned()).collect()
}

/// `Time (s)` and `offset_bytes` name the native columns; `time (ms)` does not.
fn names_column(cell: &str, column: &str) -> bool {
    let cell = cell.to_lowercase();
    let mut words = cell.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let units: &[&str] = if column == "time" { &["s", "sec", "seconds"] } else { &["b", "bytes"] };
    words.next().is_some_and(|word| word == column || (column, word) == ("op", "operation"))
        && words.all(|word| units.contains(&word))
}

/// Where the device, time, op, offset and size are, if `header` has the names of Alibaba's schema.
/// Its files have no header, and the schema itself spells the time `timestmap`.
fn alibaba_columns(header: &[String]) -> Option<Result<[usize; 5], String>> {
    let names = [&["device_id"][..], &["timestamp", "timestmap"], &["opcode"], &["offset"], &["length"]];
    let places = names.map(|names| {
        header.iter().position(|cell| names.contains(&cell.to_lowercase().replace([' ', '-'], "_").as_str()))
    });
    (places.iter().flatten().count() >= 4).then(|| match places.iter().position(Option::is_none) {
        Some(missing) => Err(format!(
            "expected Alibaba's header device_id,opcode,offset,length,timestamp, found no column `{}`",
            names[missing][0]
        )),
        None => Ok(places.map(Option::unwrap_or_default)),
    })
}

impl Table {
    /// The table whose header is `line`. A header that lacks a column or repeats one is an error.
    pub fn with_header(line: &str) -> Option<Result<Self, String>> {
        DELIMITERS.into_iter().find_map(|delimiter| {
            let header = cells(line, delimiter);
            if let Some(found) = alibaba_columns(&header) {
                return Some(found.map(|[device, columns @ ..]| Self { kind: Kind::Alibaba(device), delimiter, columns, header }));
            }
            let places = NATIVE_COLUMNS.map(|column| {
                (0..header.len()).filter(|&index| names_column(&header[index], column)).collect::<Vec<_>>()
            });
            if places.iter().filter(|found| !found.is_empty()).count() < 3 {
                return None;
            }
            Some(match places.iter().zip(NATIVE_COLUMNS).find(|(found, _)| found.len() != 1) {
                Some((found, column)) => Err(format!(
                    "expected the header time,op,offset,size (seconds, R or W, bytes, bytes), found {} column `{column}`",
                    if found.is_empty() { "no" } else { "more than one" }
                )),
                None => Ok(Self { kind: Kind::Native, delimiter, columns: places.map(|found| found[0]), header }),
            })
        })
    }

    /// The table without a header of which `line` is a row.
    pub fn with_row(line: &str) -> Option<Self> {
        DELIMITERS.into_iter().find_map(|delimiter| {
            let mut row = cells(line, delimiter);
            while row.last().is_some_and(String::is_empty) {
                row.pop();
            }
            let numeric = |index: usize| row[index].starts_with(|c: char| c.is_ascii_digit());
            let (kind, columns) = match row.len() {
                4 => (Kind::Native, [0, 1, 2, 3]),
                6 | 7 if row[3].len() > 1 && numeric(2) => (Kind::Msr, [0, 3, 4, 5]),
                5 if numeric(0) && !numeric(1) => (Kind::Alibaba(0), [4, 1, 2, 3]),
                5.. if numeric(0) => (Kind::Spc, [4, 3, 1, 2]),
                _ => return None,
            };
            let [time, op, offset, size] = columns;
            (number::op(&row[op]).is_ok() && [time, offset, size].into_iter().all(numeric)).then_some(Self {
                kind,
                delimiter,
                columns,
                header: Vec::new(),
            })
        })
    }

    /// Finds the decimal mark from the first rows. Where `1,234` could be read both ways, that is an error.
    fn mark(&self, sample: &[String], first_line: u64) -> Result<Mark, Error> {
        let rows: Vec<_> = sample.iter().map(|line| cells(line, self.delimiter)).collect();
        let column = |index: usize| {
            rows.iter().map(move |row| row.get(self.columns[index]).map_or("", String::as_str))
        };
        if let Some(mark) = [0, 2, 3].into_iter().flat_map(column).find_map(Mark::shown_by) {
            return Ok(mark);
        }
        let (usual, other) = if self.delimiter == b';' { (Mark::Comma, '.') } else { (Mark::Point, ',') };
        let doubtful = |time: &str| time.contains(other) && usual.time(time, "").is_ok();
        match column(0).zip(first_line..).find(|(time, _)| doubtful(time)) {
            None => Ok(usual),
            Some((time, line)) => Err(Error::Line {
                line,
                problem: format!(
                    "`{time}` may hold a decimal mark or a thousands separator; write times with six decimals"
                ),
            }),
        }
    }

    /// Reads the rows in `input`, which starts at `first_line` with the lines in `sample`.
    pub fn read(
        &self,
        input: impl Read,
        sample: &[String],
        first_line: u64,
        into: &mut Collector,
    ) -> Result<(), Error> {
        if self.kind == Kind::Native && self.header.is_empty() {
            into.notes.push("the trace has no header; reading its columns as time,op,offset,size".into());
        }
        let mut rows = Rows {
            table: self,
            mark: self.mark(sample, first_line)?,
            ticks: Ticks::default(),
            device: String::new(),
        };
        let room = Cell::new(LONGEST_ROW_BYTES);
        let mut reader = reader(Rationed { input, room: &room }, self.delimiter);
        let mut bytes = csv::ByteRecord::new();
        while reader.read_byte_record(&mut bytes).map_err(std::io::Error::from)? {
            let row = csv::StringRecord::from_byte_record_lossy(bytes);
            // A quote that is never closed takes in the rest of the file, with its last line end.
            let is_endless = room.get() == 0;
            let unclosed = row.as_slice().ends_with('\n');
            let taken = if unclosed || is_endless {
                Err("expected a closing quote".into())
            } else {
                rows.take(&row, into)
            };
            if let Err(problem) = taken {
                // The reader now stands on the line after the row, which may span several.
                let inner_lines = row.as_slice().matches('\n').count() as u64 - u64::from(unclosed);
                let line = first_line
                    + reader
                        .position()
                        .line()
                        .saturating_sub(2 + inner_lines - u64::from(is_endless && !unclosed));
                return Err(Error::Line { line, problem });
            }
            into.check_limits()?;
            room.set(LONGEST_ROW_BYTES);
            bytes = row.into_byte_record();
        }
        if room.get() == 0 {
            let line = first_line + reader.position().line() - 1;
            return Err(Error::Line { line, problem: "expected a row, found 16 MiB of empty lines".into() });
        }
        Ok(())
    }
}

struct Rows<'a> {
    table: &'a Table,
    mark: Mark,
    ticks: Ticks,
    device: String,
}

impl Rows<'_> {
    fn take(&mut self, row: &csv::StringRecord, into: &mut Collector) -> Result<(), String> {
        let Err(problem) = self.parse(row, into) else { return Ok(()) };
        let blank = row.iter().all(|cell| trim(cell).is_empty());
        let comment = row.get(0).is_some_and(is_remark);
        let header_again = row.iter().map(trim).eq(&self.table.header);
        if blank || comment || header_again { Ok(()) } else { Err(problem) }
    }

    fn parse(&mut self, row: &csv::StringRecord, into: &mut Collector) -> Result<(), String> {
        let Table { kind, columns, header, .. } = self.table;
        let cell = |index: usize| row.get(index).map_or("", trim);
        let width = match kind {
            Kind::Native => header.len().max(NATIVE_COLUMNS.len()),
            Kind::Alibaba(_) => header.len().max(NATIVE_COLUMNS.len() + 1),
            Kind::Msr | Kind::Spc => row.len(),
        };
        if (width..row.len()).any(|index| !cell(index).is_empty()) {
            return Err(format!(
                "expected {width} cells, found {}; a number with a comma in it needs quotes",
                row.len()
            ));
        }
        let [time, op, offset, size] = columns.map(cell);
        let time_s = match kind {
            Kind::Msr => self.ticks.elapsed_s(self.mark.whole(time, "a time in units of 100 ns")?, 1e7),
            Kind::Alibaba(_) => self.ticks.elapsed_s(self.mark.whole(time, "a time in microseconds")?, 1e6),
            Kind::Native | Kind::Spc => self.mark.time(time, "a time in seconds")?,
        };
        let op = number::op(op)?;
        let offset = match kind {
            Kind::Spc => self.mark.whole(offset, "a sector number")?.saturating_mul(SECTOR_BYTES),
            _ => self.mark.whole(offset, "an offset in bytes")?,
        };
        let size = self.mark.whole(size, "a size in bytes")?;
        self.device.clear();
        match kind {
            Kind::Native if size == 0 => return Err("expected a size of at least 1 byte, found 0".into()),
            Kind::Native => self.device.push('0'),
            Kind::Msr => self.device.extend([cell(1), "_", cell(2)]),
            Kind::Spc | Kind::Alibaba(_) => {
                let device = cell(if let Kind::Alibaba(column) = kind { *column } else { 0 });
                let _ = write!(self.device, "{}", self.mark.whole(device, "a device number")?);
            }
        }
        into.push(&self.device, collect::access(time_s, op, offset, size)?);
        Ok(())
    }
}
