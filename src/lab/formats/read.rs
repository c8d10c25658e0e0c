//! Recognises a trace by its content and hands it to the parser of its format.

use super::collect::Collector;
use super::error::expected;
use super::table::Table;
use super::text::{Text, is_remark, trim};
use super::words::Words;
use super::{Error, Trace, blktrace};
use flate2::read::MultiGzDecoder;
use std::io::{self, BufRead, BufReader, Cursor, Read};

/// How many lines are looked at to find the format and the decimal mark.
const SAMPLE_LINES: usize = 200;
const TAR_MAGIC_AT: usize = 257;

/// What the content of a trace may leave open.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// A device's name, or `all` for every device end to end. By default, the busiest.
    pub device: Option<String>,
    /// The unit of a DiskSim ASCII trace's times. By default it is judged from them.
    pub time_unit_s: Option<f64>,
    /// A trace of which more would be kept is refused.
    pub most_requests: Option<u64>,
}

/// Reads a trace in any known format, gzipped or not. The result has at least one access.
pub fn read(input: impl Read, options: &ReadOptions) -> Result<Trace, Error> {
    let mut collector = Collector::new(options.device.clone(), options.most_requests);
    let (start, input) = peek(input)?;
    if start.starts_with(&[0x1f, 0x8b]) {
        read_plain(Gzip(MultiGzDecoder::new(input)), options, &mut collector)?;
    } else {
        read_plain(input, options, &mut collector)?;
    }
    collector.finish()
}

/// Says that the packing is at fault where the decoder would only say "unexpected end of file".
struct Gzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ => io::Error::other(format!("the gzip data is damaged or cut short: {error}")),
        })
    }
}

/// The first bytes of `input`, and all of it.
fn peek(mut input: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    input.by_ref().take(TAR_MAGIC_AT as u64 + 5).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(input)))
}

fn read_plain(input: impl Read, options: &ReadOptions, into: &mut Collector) -> Result<(), Error> {
    let (start, input) = peek(input)?;
    match start[..] {
        [b'P', b'K', 3, 4, ..] => Err(Error::Packed("a zip archive or a spreadsheet's own file")),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => Err(Error::Packed("an Excel workbook")),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => Err(Error::Packed("an xz file")),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Err(Error::Packed("a zstd file")),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Err(Error::Packed("a bzip2 file")),
        [0x1f, 0x8b, ..] => Err(Error::Packed("gzipped twice")),
        _ if start.get(TAR_MAGIC_AT..) == Some(b"ustar") && start.contains(&0) => {
            Err(Error::Packed("a tar archive"))
        }
        _ if blktrace::starts(&start) => blktrace::read(BufReader::new(input), into),
        _ => read_text(Text::new(input), options, into),
    }
}

enum Format {
    Table(Table),
    Words(Words),
}

fn read_text(mut text: impl BufRead, options: &ReadOptions, into: &mut Collector) -> Result<(), Error> {
    let lines = text.by_ref().split(b'\n').take(SAMPLE_LINES);
    let decode = |line: Vec<u8>| String::from_utf8_lossy(&line).trim_start_matches('\u{feff}').to_owned();
    let sample = lines.map(|line| line.map(decode)).collect::<io::Result<Vec<_>>>()?;
    let (format, skipped) = recognise(&sample)?;
    let sample = &sample[skipped..];
    let again: String = sample.iter().flat_map(|line| [line, "\n"]).collect();
    let (input, first_line) = (Cursor::new(again).chain(text), skipped as u64 + 1);
    match format {
        Format::Table(table) => table.read(input, sample, first_line, into),
        Format::Words(words) => words.read(input, first_line, options, into),
    }
}

/// The format, and how many lines of titles and header stand before the first request.
fn recognise(sample: &[String]) -> Result<(Format, usize), Error> {
    for (index, line) in sample.iter().enumerate() {
        let headed = Words::with_header(line).map(|words| words.map(Format::Words));
        if let Some(format) = headed.or_else(|| Some(Table::with_header(line)?.map(Format::Table))) {
            return Ok((
                format.map_err(|problem| Error::Line { line: index as u64 + 1, problem })?,
                index + 1,
            ));
        }
        let format =
            Words::with_row(line).map(Format::Words).or_else(|| Table::with_row(line).map(Format::Table));
        if let Some(format) = format {
            // A damaged first request must be reported, and not passed over as a title.
            return Ok((format, sample[..index].iter().take_while(|line| is_title(line)).count()));
        }
    }
    let index = sample.iter().position(|line| !trim(line).is_empty()).ok_or(Error::Empty)?;
    let known = "the header time,op,offset,size or a trace from biosnoop, blktrace, blkparse, fio, DiskSim, MSR Cambridge, SPC, FIU or Alibaba";
    Err(Error::Line { line: index as u64 + 1, problem: expected(known, &sample[index]) })
}

fn is_title(line: &str) -> bool {
    let words = line.split([',', ';', '|', '\t', ' ']).map(trim).filter(|word| !word.is_empty());
    let (numbers, others): (Vec<_>, Vec<_>) = words.partition(|word| word.parse::<f64>().is_ok());
    is_remark(line) || numbers.len() < 2 || numbers.len() < others.len()
}
