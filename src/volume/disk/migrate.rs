//! Changing the cylinder map while programs read and write.
//!
//! A migration only ever writes to places that the present placement does not use, so stopping or
//! losing power at any point leaves a placement whose blocks are all there.

use super::{MappedDisk, RawDisk};
use crate::address::{BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use crate::layout::Placement;
use crate::volume::{Context, Error, Result, checksum};
use parking_lot::RwLock;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// The most that is copied at once, and so the longest that another request waits behind a move.
const PIECE_BLOCKS: u64 = 128;

/// What a move needs from the layers above.
pub trait Supervisor {
    /// The parts of `span` that hold something or are being written.
    fn in_use(&self, span: Span) -> Result<Vec<Span>>;

    /// Asked before each piece of work. It may wait for foreground work to pass, and `false` stops
    /// the move. Once the filesystem is unmounted it must say `false`: someone may be copying the
    /// image, having read a map that points at the place to be overwritten next.
    fn proceed(&self) -> bool;
}

/// A migration under way.
pub(super) struct Transit {
    pub(super) next: Arc<Placement>,
    pub(super) moving: Span,
    /// Shared by writes to moving blocks, and exclusive while a copy of such blocks is put down.
    pub(super) copying: RwLock<()>,
    /// How many writes have gone to both places.
    pub(super) doubled_writes: AtomicU64,
}

impl MappedDisk {
    /// Moves `moving`, every block whose place differs, to where `next` has it. `publish` makes
    /// `next` the placement on disk.
    pub(super) fn migrate(
        &self,
        context: &Context,
        next: Placement,
        moving: Span,
        supervisor: &dyn Supervisor,
        publish: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.raw.check_writable()?;
        let present = self.placement();
        let transit =
            Transit { next: Arc::new(next), moving, copying: RwLock::new(()), doubled_writes: 0.into() };
        let transit = Arc::new(transit);
        let mut copier = Copier {
            raw: &self.raw,
            context,
            present: &present,
            transit: &transit,
            supervisor,
            buffers: <_>::default(),
        };

        // From here on writes go to both places, so whichever placement survives a cut has them.
        *self.transit.write() = Some(transit.clone());
        let moved = (|| {
            let copied = copier.copy(moving)?;
            // The copies are on the platter before any map points at them.
            self.raw.flush(context)?;
            copier.verify(copied)?;
            // The flush can take long, and the record should not change under a copy of the image.
            copier.proceed()?;
            publish()
        })();
        let mut writers = self.transit.write();
        if moved.is_ok() {
            *self.placement.lock() = transit.next.clone();
        }
        *writers = None;
        drop(writers);

        moved.map(|()| Self::outlast_readers(present))
    }

    /// The blocks of `span` that lie in bad sectors, and then those that are being moved to any.
    pub fn bad_blocks(&self, span: Span) -> Vec<Block> {
        if !self.faults.has_bad_sectors() {
            return Vec::new();
        }
        let next = self.transit.read().as_ref().map(|transit| transit.next.locate(span));
        let places = [self.locate(span)].into_iter().chain(next);
        places.flat_map(|pieces| self.faults.bad_among(&pieces)).map(|index| span.start + index).collect()
    }

    /// The old places may be overwritten next, so reads that are still aimed at them must end.
    pub(super) fn outlast_readers(old: Arc<Placement>) {
        while Arc::strong_count(&old) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

struct Copier<'a> {
    raw: &'a RawDisk,
    context: &'a Context,
    present: &'a Placement,
    transit: &'a Transit,
    supervisor: &'a dyn Supervisor,
    buffers: [Buffer; 2],
}

impl Copier<'_> {
    fn proceed(&self) -> Result<()> {
        if self.supervisor.proceed() { Ok(()) } else { Err(Error::Stopped) }
    }

    /// Copies what is in use, in the order of the disk, and returns each piece's checksum.
    fn copy(&mut self, moving: Span) -> Result<Vec<(Span, u32)>> {
        self.proceed()?;
        let used = self.supervisor.in_use(moving)?;
        let mut pieces: Vec<Span> = used.into_iter().flat_map(|used| used.chunks(PIECE_BLOCKS)).collect();
        pieces.sort_by_cached_key(|&piece| self.present.locate(piece)[0].start);
        pieces.into_iter().map(|piece| Ok((piece, self.copy_piece(piece)?))).collect()
    }

    fn copy_piece(&mut self, piece: Span) -> Result<u32> {
        self.proceed()?;
        let (disk, context) = (self.raw, self.context);
        let (from, to) = (self.present.locate(piece), self.transit.next.locate(piece));
        let [data, found] = self.buffers.each_mut().map(|it| it.scratch(piece.len as usize * BLOCK_SIZE));
        let writes = self.transit.doubled_writes.load(SeqCst);
        disk.read_pieces(context, &from, data)?;
        let _no_writes = self.transit.copying.write();
        if self.transit.doubled_writes.load(SeqCst) != writes {
            disk.read_pieces(context, &from, data)?;
        }
        // Zeros are not written over zeros, which keeps the holes of a sparse image.
        let needless = data.iter().all(|&byte| byte == 0)
            && disk.read_pieces(context, &to, found).is_ok()
            && found == data;
        if !needless {
            disk.write_pieces(context, &to, data)?;
        }
        Ok(checksum(data))
    }

    /// Reads the copies back, so that a bad sector at the new place cannot take the only good one.
    fn verify(&mut self, mut copied: Vec<(Span, u32)>) -> Result<()> {
        copied.sort_by_cached_key(|&(piece, _)| self.transit.next.locate(piece)[0].start);
        for (piece, sum) in copied {
            self.proceed()?;
            let (disk, context, to) = (self.raw, self.context, self.transit.next.locate(piece));
            let [data, found] = self.buffers.each_mut().map(|it| it.scratch(piece.len as usize * BLOCK_SIZE));
            disk.read_pieces(context, &to, found)?;
            if checksum(found) == sum {
                continue;
            }
            // A program may have written there since.
            let _no_writes = self.transit.copying.write();
            disk.read_pieces(context, &self.present.locate(piece), data)?;
            disk.read_pieces(context, &to, found)?;
            if found != data {
                let why = format!("the copy of block {} did not read back, so it was not moved", piece.start);
                return Err(std::io::Error::other(why).into());
            }
        }
        Ok(())
    }
}
