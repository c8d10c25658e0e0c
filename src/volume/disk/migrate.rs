//! Changing the cylinder map while programs read and write.
//!
//! A migration only ever writes to places that the present placement does not use, so stopping or
//! losing power at any point leaves a placement whose blocks are all there.

use super::MappedDisk;
use crate::address::{BLOCK_SIZE, Block, Span};
use crate::device::Buffer;
use crate::layout::Placement;
use crate::volume::health::Fault;
use crate::volume::{Context, Error, Mending, Result, Verdict, checksum};
use parking_lot::RwLock;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// The most that is copied at once, and so the longest that another request waits behind a move.
const PIECE_BLOCKS: u64 = 128;
/// Once to find a bad block, and again after it was mended, with one to spare for a program's write.
const MOST_READS: usize = 3;

/// What a move needs from the layers above.
pub trait Supervisor {
    /// The parts of `span` that hold something or are being written.
    fn in_use(&self, span: Span) -> Result<Vec<Span>>;

    /// Asked before each piece of work. It may wait for foreground work to pass, and `false` stops
    /// the move. Once the filesystem is unmounted it must say `false`: someone may be copying the
    /// image, having read a map that points at the place to be overwritten next.
    fn proceed(&self) -> bool;

    /// Says before each move of a cylinder which blocks move next, that cylinder's first.
    fn prepare(&self, _coming: &[Span]) -> Result<()> {
        Ok(())
    }

    /// Fills `into` with what `block` holds and returns `true`, if that is in memory. For a node it first
    /// waits for any checkpoint, so that no copy is newer than the anchor.
    fn recall(&self, _block: Block, _into: &mut [u8]) -> bool {
        false
    }

    /// The blocks of `span` that fail their checksums in `data`, which is about to be copied.
    fn suspects(&self, _span: Span, _data: &[u8]) -> Vec<Block> {
        Vec::new()
    }

    /// Gives each of `blocks` a verified read, and says what came of it. One that holds nothing is sound.
    fn verify(&self, blocks: &[Block]) -> Result<Vec<Verdict>> {
        Ok(vec![Verdict::UNKNOWN; blocks.len()])
    }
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
            disk: self,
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

    /// The old places may be overwritten next, so reads that are still aimed at them must end.
    pub(super) fn outlast_readers(old: Arc<Placement>) {
        while Arc::strong_count(&old) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn not_moved(block: Block, why: &str) -> Error {
    std::io::Error::other(format!("block {block} was not moved, because {why}; see `annealfs health`")).into()
}

struct Copier<'a> {
    disk: &'a MappedDisk,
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
        let lands_badly = |&used: &Span| {
            self.disk.faults.bad_among(&self.transit.next.locate(used)).first().map(|&at| used.start + at)
        };
        if let Some(block) = used.iter().find_map(lands_badly) {
            return Err(not_moved(block, "its new place is a bad sector"));
        }
        let mut pieces: Vec<Span> = used.into_iter().flat_map(|used| used.chunks(PIECE_BLOCKS)).collect();
        pieces.sort_by_cached_key(|&piece| self.present.place_of(piece.start));
        pieces.into_iter().map(|piece| Ok((piece, self.copy_piece(piece)?))).collect()
    }

    /// Reads `piece` into the first buffer, until each block passes its checksum or has no good copy.
    fn read_checked(&mut self, piece: Span) -> Result<()> {
        let (data, mut lost, mut wrong) =
            (self.buffers[0].scratch(piece.len as usize * BLOCK_SIZE), Vec::new(), Vec::new());
        for _ in 0..MOST_READS {
            let unreadable = self.disk.read_each(self.context, piece, data, Fault::Read);
            // Wrong bytes move as they are, and go on failing. What cannot be read stays: it may be yet.
            if let Some(&block) = unreadable.iter().find(|block| wrong.contains(*block)) {
                return Err(not_moved(block, "it cannot be read"));
            }
            let is_read = unreadable.is_empty();
            wrong = if is_read { self.supervisor.suspects(piece, data) } else { unreadable };
            wrong.retain(|block| !is_read || !lost.contains(block));
            if wrong.is_empty() {
                return Ok(());
            }
            let verdicts = wrong.iter().zip(self.supervisor.verify(&wrong)?);
            lost.extend(verdicts.filter(|(_, it)| it.home > Mending::Mended).map(|(&block, _)| block));
        }
        Err(not_moved(wrong[0], "it does not read the same twice"))
    }

    /// Returns the checksum of what was checked. If something else is written, `verify` compares.
    fn copy_piece(&mut self, piece: Span) -> Result<u32> {
        self.proceed()?;
        let writes = self.transit.doubled_writes.load(SeqCst);
        self.read_checked(piece)?;
        let (disk, context) = (&self.disk.raw, self.context);
        let (from, to) = (self.present.locate(piece), self.transit.next.locate(piece));
        let [data, found] = self.buffers.each_mut().map(|it| it.scratch(piece.len as usize * BLOCK_SIZE));
        let sum = checksum(data);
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
        Ok(sum)
    }

    /// Reads the copies back, so that a bad sector at the new place cannot take the only good one.
    fn verify(&mut self, mut copied: Vec<(Span, u32)>) -> Result<()> {
        copied.sort_by_cached_key(|&(piece, _)| self.transit.next.place_of(piece.start));
        for (piece, sum) in copied {
            self.proceed()?;
            let (disk, context, to) = (&self.disk.raw, self.context, self.transit.next.locate(piece));
            let [data, found] = self.buffers.each_mut().map(|it| it.scratch(piece.len as usize * BLOCK_SIZE));
            if disk.read_pieces(context, &to, found).is_ok() && checksum(found) == sum {
                continue;
            }
            // A program may have written there since.
            let _no_writes = self.transit.copying.write();
            disk.read_pieces(context, &self.present.locate(piece), data)?;
            if disk.read_pieces(context, &to, found).is_ok() && found == data {
                continue;
            }
            let mut first = None;
            for (block, data) in piece.chunks(1).zip(data.chunks(BLOCK_SIZE)) {
                let (place, found) = (self.transit.next.place_of(block.start), &mut found[..BLOCK_SIZE]);
                if disk.read(context, place, found).is_err() || found != data {
                    self.disk.faults.note(place, Fault::Write);
                    first = first.or(Some(block.start));
                }
            }
            first.map_or(Ok(()), |block| Err(not_moved(block, "its copy did not read back")))?;
        }
        Ok(())
    }
}
