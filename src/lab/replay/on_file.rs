//! Issues a trace's requests to a real file, to time a filesystem.
//!
//! The file starts with a label, and nothing is ever written to a file that lacks it. The label also
//! holds a hash of the ranges that have been filled, so that a second run finds the data where the
//! filesystem has put it since the first.

use crate::address::{BLOCK_BYTES, BLOCK_SIZE, Span};
use crate::trace::{Access, Op};
use rand::prelude::*;
use rustix::fs::{Advice, OFlags};
use serde::Serialize;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Instant;

const LABEL: &[u8] = b"A scratch file of `annealfs replay --on`. It may be deleted.\n";
/// The trace's offset 0 lies here, after the label.
const ORIGIN: u64 = 1 << 20;
const PIECE_BLOCKS: u64 = 1024;

/// What the requests took on the clock.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct FileTiming {
    pub requests: u64,
    /// With the sync at the end.
    pub total_s: f64,
    pub mean_service_ms: f64,
    pub worst_service_ms: f64,
    /// Whether the page cache was bypassed. If not, it was emptied before the run.
    pub direct: bool,
}

/// A file that this program created, holding data wherever a trace reaches.
pub struct ScratchFile {
    file: File,
    buffer: Vec<u8>,
}

impl ScratchFile {
    /// Creates the file, or opens one that an earlier run created.
    pub fn open(path: &Path) -> io::Result<Self> {
        let foreign =
            || io::Error::other("it exists, and `annealfs replay` did not create it; name a new file");
        let mut options = OpenOptions::new();
        options.read(true).write(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let file = match options.clone().create_new(true).open(path) {
            Ok(file) => {
                file.write_all_at(LABEL, 0)?;
                file
            }
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            Err(_) if !path.symlink_metadata()?.is_file() => return Err(foreign()),
            Err(_) => {
                let (file, mut label) = (options.open(path)?, [0; LABEL.len()]);
                if !file.metadata()?.is_file() || file.read_exact_at(&mut label, 0).is_err() || label != LABEL
                {
                    return Err(foreign());
                }
                file
            }
        };
        let mut buffer = vec![0; (PIECE_BLOCKS as usize + 1) * BLOCK_SIZE];
        SmallRng::seed_from_u64(0).fill_bytes(&mut buffer);
        Ok(Self { file, buffer })
    }

    /// Writes data wherever `accesses` reach, and with `gaps` between those places too. Reading a
    /// hole would cost nothing. `progress` gets the bytes written and the bytes to write.
    pub fn fill(&mut self, accesses: &[Access], gaps: bool, progress: impl Fn(u64, u64)) -> io::Result<()> {
        let mut spans = touched(accesses);
        if gaps && let Some(last) = spans.last() {
            spans = vec![Span::covering(0, last.end().offset())];
        }
        let mut hasher = xxhash_rust::xxh3::Xxh3::new();
        spans
            .iter()
            .flat_map(|span| [span.start.0, span.len])
            .for_each(|number| hasher.update(&number.to_le_bytes()));
        let (hash, mut stored) = (hasher.digest().to_le_bytes(), [0; 8]);
        if self.file.read_exact_at(&mut stored, LABEL.len() as u64).is_ok() && stored == hash {
            return Ok(());
        }
        self.file.set_len(LABEL.len() as u64)?;
        let total_bytes = spans.iter().map(|span| span.len * BLOCK_BYTES).sum();
        let space = rustix::fs::fstatvfs(&self.file)?;
        let free_bytes = space.f_bavail.saturating_mul(space.f_frsize);
        if total_bytes > free_bytes {
            let [needed, free] = [total_bytes, free_bytes].map(indicatif::HumanBytes);
            return Err(io::Error::other(format!("the trace needs {needed}, and only {free} are free")));
        }
        let mut written_bytes = 0;
        for piece in spans.iter().flat_map(|span| span.chunks(PIECE_BLOCKS)) {
            self.transfer(Op::Write, piece)?;
            written_bytes += piece.len * BLOCK_BYTES;
            progress(written_bytes, total_bytes);
        }
        self.file.sync_data()?;
        self.file.write_all_at(&hash, LABEL.len() as u64)?;
        self.file.sync_data()
    }

    /// Issues the requests one after another without pauses, each widened to whole blocks.
    pub fn time(mut self, accesses: &[Access], progress: impl Fn(u64, u64)) -> io::Result<FileTiming> {
        rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed)?;
        let direct = rustix::fs::fcntl_setfl(&self.file, OFlags::DIRECT).is_ok();
        let requests = accesses.len() as u64;
        let (start, mut worst_s) = (Instant::now(), 0f64);
        for (access, done) in accesses.iter().zip(1..) {
            let issued = Instant::now();
            for piece in Span::covering(access.offset, access.size.into()).chunks(PIECE_BLOCKS) {
                self.transfer(access.op, piece)?;
            }
            worst_s = worst_s.max(issued.elapsed().as_secs_f64());
            progress(done, requests);
        }
        self.file.sync_data()?;
        let total_s = start.elapsed().as_secs_f64();
        let mean_service_ms = total_s * 1000.0 / requests.max(1) as f64;
        Ok(FileTiming { requests, total_s, mean_service_ms, worst_service_ms: worst_s * 1000.0, direct })
    }

    fn transfer(&mut self, op: Op, piece: Span) -> io::Result<()> {
        // Direct I/O needs memory that is aligned like the blocks.
        let aligned = self.buffer.as_ptr().align_offset(BLOCK_SIZE);
        let buffer = &mut self.buffer[aligned..][..piece.len as usize * BLOCK_SIZE];
        match op {
            Op::Read => self.file.read_exact_at(buffer, ORIGIN + piece.start.offset()),
            Op::Write => self.file.write_all_at(buffer, ORIGIN + piece.start.offset()),
        }
    }
}

/// The blocks that `accesses` touch, as the fewest spans, in order.
fn touched(accesses: &[Access]) -> Vec<Span> {
    let mut spans: Vec<_> =
        accesses.iter().map(|access| Span::covering(access.offset, access.size.into())).collect();
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let joins = next.start <= kept.end();
        if joins {
            *kept = Span::between(kept.start, kept.end().max(next.end()));
        }
        joins
    });
    spans
}
