//! blktrace's binary records (`struct blk_io_trace`), in either byte order.

use super::collect::{self, Collector, SECTOR_BYTES, Stage};
use super::number::Ticks;
use super::{Access, Error, Op};
use std::io::{self, BufRead, Read};

const RECORD_BYTES: usize = 48;
const MAGIC: u64 = 0x65_6174;
const VERSION: u64 = 7;

const WRITE: u64 = 1 << 17;
const SCSI_COMMAND: u64 = 1 << 25;
const NOTIFY: u64 = 1 << 26;
const DISCARD: u64 = 1 << 29;

pub(super) fn starts(input: &[u8]) -> bool {
    matches!(input, [0..0x20, 0x74, 0x61, 0x65, ..] | [0x65, 0x61, 0x74, 0..0x20, ..]) && input.contains(&0)
}

pub(super) fn read(mut input: impl BufRead, into: &mut Collector) -> Result<(), Error> {
    let mut ticks = Ticks::default();
    let mut record = 0;
    while !input.fill_buf()?.is_empty() {
        record += 1;
        let wrong = |problem: String| Error::Record { record, problem };
        let cut_short = || wrong("the file ends inside this record".into());
        let mut bytes = [0; RECORD_BYTES];
        input.read_exact(&mut bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => cut_short(),
            _ => error.into(),
        })?;
        let field = |at: usize, length: usize| {
            let shift_in = |value: u64, &byte: &u8| value << 8 | u64::from(byte);
            let field = bytes[at..at + length].iter();
            if bytes[0] == 0x65 { field.fold(0, shift_in) } else { field.rfold(0, shift_in) }
        };
        if field(0, 4) != MAGIC << 8 | VERSION {
            return Err(wrong(format!(
                "expected the magic number of version {VERSION}, found {:#x}",
                field(0, 4)
            )));
        }
        let (time_ns, sector, size, action) = (field(8, 8), field(16, 8), field(24, 4), field(28, 4));
        let (process, device, payload_bytes) = (field(32, 4), field(36, 4), field(46, 2));
        if io::copy(&mut input.by_ref().take(payload_bytes), &mut io::sink())? < payload_bytes {
            return Err(cut_short());
        }
        let stage = match action & 0xff {
            1 => Stage::Queued,
            7 => Stage::Issued,
            8 => Stage::Completed,
            _ => continue,
        };
        if size == 0 || action & (SCSI_COMMAND | NOTIFY | DISCARD) != 0 {
            continue;
        }
        let time_s = ticks.elapsed_s(time_ns, 1e9);
        let op = if action & WRITE == 0 { Op::Read } else { Op::Write };
        let access = collect::access(time_s, op, sector.saturating_mul(SECTOR_BYTES), size).map_err(wrong)?;
        let name = format!("{},{}", device >> 20, device & 0xf_ffff);
        into.push_at(stage, &name, Access { stream: process as u32, ..access });
        into.check_limits()?;
    }
    Ok(())
}
