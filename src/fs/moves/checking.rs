//! The supervisor that holds what a volume copies against the checksums in the tree.

use super::owners::{Owner, Owners};
use crate::address::{BLOCK_SIZE, Block, Span, SpanSet};
use crate::fs::file::extent::{self, Extent};
use crate::fs::store::Keys;
use crate::fs::{Filesystem, Ino};
use crate::volume::{Error, Result, Supervisor, Verdict};
use std::cell::RefCell;
use zerocopy::IntoBytes;

/// It bounds the time under a lock. Reserved blocks beyond so many extents are copied.
const MOST_PARTS: usize = 128;
/// So many blocks are looked for in one traversal.
const MOST_SOUGHT: usize = 1 << 17;

pub(super) struct Checking<'a> {
    pub filesystem: &'a Filesystem,
    pub supervisor: &'a dyn Supervisor,
    pub owners: RefCell<Owners>,
}

impl Checking<'_> {
    fn pause(&self) -> Result<()> {
        if self.proceed() { Ok(()) } else { Err(Error::Stopped) }
    }

    /// Traverses the whole tree for the owners of as many of `spans`, from the first on, as there is room for.
    /// Also returns whether no node was lost.
    fn find_owners(&self, mut spans: &[Span]) -> Result<(Owners, bool)> {
        let (store, mut owners, mut is_whole) =
            (&self.filesystem.store, Owners::of(spans.iter().copied()), true);
        if spans.is_empty() {
            return Ok((owners, is_whole));
        }
        for met in store.traverse(Keys::ALL, &|| Ok(self.pause()?)) {
            let met = met?;
            is_whole &= met.node.is_ok();
            while owners.is_nearly_full() && spans.len() > 1 {
                spans = &spans[..spans.len() / 2];
                owners.narrow(spans);
            }
            owners.add_met(&met, store.area());
        }
        Ok((owners, is_whole))
    }

    /// The extents that a file has now where `part` was.
    fn extents(&self, ino: Ino, first: u64, part: Span) -> Vec<Extent> {
        let now = self
            .filesystem
            .store
            .query(|tree| extent::within(tree, ino, &(first..first + part.len), MOST_PARTS));
        now.into_iter().flatten().filter(|it| it.span.start == part.start + (it.first - first)).collect()
    }

    /// The owner that `owners` have for `block`, if that has it still.
    fn owner(&self, owners: &Owners, block: Block) -> Option<Owner> {
        let (part, owner) = owners.within(Span::new(block, 1)).pop()?;
        let has_it = match owner {
            Owner::Node(key, pointer) => self.filesystem.store.resting_node(key, pointer).is_some(),
            Owner::File { ino, first, .. } => !self.extents(ino, first, part).is_empty(),
        };
        has_it.then_some(owner)
    }

    fn mend(&self, owner: Owner) -> Verdict {
        let verdict = match owner {
            Owner::Node(key, pointer) => self.filesystem.store.mend_node(key, pointer),
            Owner::File { ino, first, .. } => {
                let verdicts = self.filesystem.mend_blocks(ino, first..first + 1);
                verdicts.map(|verdicts| verdicts.first().map_or_else(Verdict::default, |it| it.1))
            }
        };
        verdict.unwrap_or(Verdict::UNKNOWN)
    }
}

impl Supervisor for Checking<'_> {
    /// Less the blocks that files have only reserved, which the bitmaps show as used.
    fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        let (filesystem, mut blank) = (self.filesystem, SpanSet::default());
        for (part, owner) in self.owners.borrow().within(span) {
            let Owner::File { ino, first, is_written: false } = owner else { continue };
            // A write in hand ends first, and one that begins later goes to both places.
            let _no_writer = filesystem.parts.content_locks.lock(filesystem.volume().context(), ino);
            let reserved = self.extents(ino, first, part).into_iter().filter(|it| !it.is_written());
            reserved.for_each(|it| drop(blank.insert(it.span)));
        }
        Ok(self.supervisor.in_use(span)?.into_iter().flat_map(|used| blank.missing(used)).collect())
    }

    fn proceed(&self) -> bool {
        self.supervisor.proceed()
    }

    fn prepare(&self, coming: &[Span]) -> Result<()> {
        if coming.first().is_some_and(|&next| !self.owners.borrow().wants(next)) {
            self.owners.take();
            self.owners.replace(self.find_owners(coming)?.0);
        }
        Ok(())
    }

    fn recall(&self, block: Block, into: &mut [u8]) -> bool {
        let owner = self.owners.borrow().within(Span::new(block, 1)).pop();
        let Some((_, Owner::Node(key, pointer))) = owner else { return false };
        let node = self.filesystem.store.node_between_checkpoints(key, pointer);
        node.map(|node| into.copy_from_slice(node.as_bytes())).is_some()
    }

    fn suspects(&self, span: Span, data: &[u8]) -> Vec<Block> {
        let (store, mut suspects) = (&self.filesystem.store, Vec::new());
        let content = |block: Block| &data[(block - span.start) as usize * BLOCK_SIZE..][..BLOCK_SIZE];
        for (part, owner) in self.owners.borrow().within(span) {
            match owner {
                Owner::Node(key, pointer) => {
                    let is_wrong = store.decode(pointer, content(part.start)).is_none();
                    suspects.extend(
                        (is_wrong && store.resting_node(key, pointer).is_some()).then_some(part.start),
                    );
                }
                Owner::File { ino, first, .. } => {
                    for extent in self.extents(ino, first, part).into_iter().filter(Extent::is_written) {
                        let wrong = extent
                            .span
                            .blocks()
                            .enumerate()
                            .filter(|&(at, it)| !extent.verifies(at, content(it)));
                        suspects.extend(wrong.map(|(_, block)| block));
                    }
                }
            }
        }
        suspects
    }

    fn verify(&self, blocks: &[Block]) -> Result<Vec<Verdict>> {
        let (area, mut verdicts) = (self.filesystem.store.area(), Vec::new());
        for blocks in blocks.chunks(MOST_SOUGHT) {
            let known: Vec<_> =
                blocks.iter().map(|&block| self.owner(&self.owners.borrow(), block)).collect();
            let sought =
                blocks.iter().zip(&known).filter(|(block, known)| known.is_none() && area.contains(**block));
            let (found, is_whole) =
                self.find_owners(&sought.map(|(&it, _)| Span::new(it, 1)).collect::<Vec<_>>())?;
            // A block that nobody has may be one that a lost node knows.
            let unowned = if is_whole { Verdict::default() } else { Verdict::UNKNOWN };
            for (&block, known) in blocks.iter().zip(known) {
                self.pause()?;
                verdicts
                    .push(known.or_else(|| self.owner(&found, block)).map_or(unowned, |it| self.mend(it)));
            }
        }
        Ok(verdicts)
    }
}
