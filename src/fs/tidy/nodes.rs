//! Moving nodes of the tree, by transactions that change no item.

use super::leaves::{LeafGroup, clusters};
use super::reader::Reader;
use crate::address::Span;
use crate::fs::Result;
use crate::fs::region::Ledger;
use crate::fs::space::Purpose;
use crate::fs::store::Loan;
use crate::fs::tree::arrange::{self, LEAVES_AT_ONCE};
use crate::fs::tree::{Key, Pointer};

/// A node, and the way to it.
#[derive(Clone, Copy)]
pub struct Link {
    pub key: Key,
    pub level: u16,
    pub pointer: Pointer,
}

/// Moves the nodes that are still linked to places that `loan` holds, and returns how many blocks that wrote.
pub fn relocate(reader: &Reader, moves: &[(Link, Pointer)], loan: &mut Loan) -> Result<u64> {
    let (store, mut blocks) = (&reader.filesystem.store, 0);
    for group in moves.chunks(LEAVES_AT_ONCE) {
        reader.pause()?;
        let moved = store.transact_unasked(|transaction| {
            let mut moved = Vec::new();
            for &(Link { key, level, pointer }, to) in group {
                if arrange::is_linked(transaction, key, level, pointer)? {
                    transaction.place_node(to, level);
                    arrange::relocate(transaction, key, to)?;
                    moved.extend(pointer.copies().into_iter().zip(to.copies()));
                }
            }
            Ledger::edit(transaction, |ledger| ledger.add_moved(moved.len() as u64)).map(|()| moved)
        });
        for (from, to) in reader.tolerate(moved)?.into_iter().flatten() {
            loan.keep(Span::new(to, 1));
            store.volume().note_moved(Span::new(from, 1), to);
            blocks += 1;
        }
    }
    Ok(blocks)
}

/// Packs the leaves of a group, and lays them down behind their parent. Returns how many blocks
/// that wrote. `after` is the run that was laid down last.
pub fn order(reader: &Reader, group: &LeafGroup, after: &mut Option<Span>) -> Result<u64> {
    let store = &reader.filesystem.store;
    let is_within = |key: &Key| group.high.is_none_or(|high| *key < high);
    let mut next = Some(group.low);
    while let Some(key) = next.filter(is_within) {
        reader.pause()?;
        next = store.transact_unasked(|transaction| arrange::pack(transaction, key))?;
    }
    // Packing may have joined their parent to another.
    let siblings = store.query(|tree| arrange::siblings(tree, group.low))?;
    let parent = siblings.ancestors.last().map(|&(level, pointer)| Link { key: group.low, level, pointer });
    let leaves = siblings.leaves.iter().map(|&(key, pointer)| Link { key, level: 0, pointer });
    let (links, mut blocks): (Vec<Link>, _) = (parent.into_iter().chain(leaves).collect(), 0);
    for links in links.chunks(store.most_lent() as usize / 2) {
        let (mut loan, count) = (store.lend()?, links.len() as u64);
        let homes = loan.extend(Purpose::Moved, after.map(Span::end), count, 2)?;
        let mirrors = loan.extend(Purpose::Mirrors, None, count, links.len())?;
        let Some((homes, mirrors)) = homes.zip(mirrors) else { break };
        let [new_homes, new_mirrors] =
            [&homes, &mirrors].map(|runs| runs.iter().flat_map(|run| run.blocks()));
        if clusters(homes.iter().flat_map(|run| run.blocks()))
            < clusters(links.iter().map(|link| link.pointer.home()))
        {
            let places = new_homes.zip(new_mirrors).map(|(home, mirror)| Pointer::new(home, mirror));
            blocks += relocate(reader, &links.iter().copied().zip(places).collect::<Vec<_>>(), &mut loan)?;
            *after = homes.last().copied();
        }
    }
    Ok(blocks)
}
