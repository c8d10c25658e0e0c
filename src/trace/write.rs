//! Writing the native CSV.

use super::{Access, Op};
use std::io::{self, BufWriter, Write};

impl Op {
    /// As the native CSV spells it.
    pub fn letter(self) -> char {
        match self {
            Self::Read => 'R',
            Self::Write => 'W',
        }
    }
}

/// Writes the header `time,op,offset,size` and a row for each access.
pub fn write_csv(output: impl Write, accesses: &[Access]) -> io::Result<()> {
    let mut output = BufWriter::new(output);
    writeln!(output, "time,op,offset,size")?;
    for access in accesses {
        writeln!(output, "{:.6},{},{},{}", access.time_s, access.op.letter(), access.offset, access.size)?;
    }
    output.flush()
}
