//! Copying a file's bytes. Holes stay holes, and what cannot be read becomes one.

use super::Tally;
use crate::address::BLOCK_SIZE;
use crate::device::Buffer;
use crate::fs::{Error, Filesystem, Inode};
use crate::host::PIECE_SIZE;
use anyhow::Result;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// Bytes that could not be read, and why the first of them could not.
pub type Loss = (Range<u64>, Error);

pub struct Copy<'a> {
    pub filesystem: &'a Filesystem,
    pub inode: &'a Inode,
    pub file: &'a File,
    pub buffer: &'a mut Buffer,
    pub tally: &'a mut Tally,
}

fn lose(losses: &mut Vec<Loss>, bytes: Range<u64>, why: Error) {
    match losses.last_mut() {
        _ if bytes.is_empty() => {}
        Some((last, _)) if last.end == bytes.start => last.end = bytes.end,
        _ => losses.push((bytes, why)),
    }
}

impl Copy<'_> {
    /// An error is the destination's; the image's are returned as losses.
    pub fn run(mut self) -> Result<Vec<Loss>> {
        let (filesystem, mut losses, mut done) = (self.filesystem, Vec::new(), 0);
        for (bytes, located) in filesystem.salvage_ranges(self.inode) {
            // A hostile image's ranges may overlap.
            let bytes = bytes.start.max(done)..bytes.end;
            done = done.max(bytes.end);
            match located {
                Ok(()) => self.copy(bytes, PIECE_SIZE, &mut losses)?,
                Err(error) => lose(&mut losses, bytes, error),
            }
        }
        self.file.set_len(self.inode.size)?;
        Ok(losses)
    }

    /// Copies in pieces of `step`, and block by block where a piece fails.
    fn copy(&mut self, bytes: Range<u64>, step: usize, losses: &mut Vec<Loss>) -> Result<()> {
        for start in bytes.clone().step_by(step) {
            self.tally.interruption.check()?;
            let piece = start..bytes.end.min(start + step as u64);
            match self.filesystem.read(self.inode.ino, start, (piece.end - start) as usize, self.buffer) {
                // A file without blocks is tiny, or one hole.
                Ok(data) if self.inode.blocks == 0 && data.iter().all(|&byte| byte == 0) => {}
                Ok(data) => {
                    self.file.write_all_at(data, start)?;
                    self.tally.bytes += data.len() as u64;
                    self.tally.bar.inc(data.len() as u64);
                }
                Err(_) if step > BLOCK_SIZE => self.copy(piece, BLOCK_SIZE, losses)?,
                Err(error) => lose(losses, piece, error),
            }
        }
        Ok(())
    }
}
