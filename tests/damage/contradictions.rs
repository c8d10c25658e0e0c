//! Metadata that passes every checksum and is wrong. Each case shows that one check can fail.

use crate::check::Mode;
use crate::listing::{Listing, assert_same, list};
use crate::raw::{Disk, copy, edit, nodes, open};
use crate::repairing::{cut_everywhere, repair, run, says};
use crate::sample::{self, SHALLOW};
use annealfs::address::{Block, Span};
use annealfs::fs::directory::{self, Index};
use annealfs::fs::file::extent::{self, Extent};
use annealfs::fs::space::bitmap;
use annealfs::fs::store::Transaction;
use annealfs::fs::tree::{Attempt, Key, Kind, Nodes, NodesMut};
use annealfs::fs::{Entry, FileKind, Ino, Inode};

struct Sample {
    disk: Disk,
    listing: Listing,
    index: Index,
}

impl Sample {
    fn new() -> Self {
        let disk = sample::clean(SHALLOW);
        let index = Index::new(&open(&disk, false).unwrap().store().hash_key());
        Self { listing: list(&disk).unwrap(), disk, index }
    }

    fn ino(&self, path: &str) -> Ino {
        self.listing.get(path).map_or(Ino::ROOT, |item| item.ino)
    }

    fn edited(&self, change: impl FnMut(&mut Transaction) -> Attempt<()>) -> Disk {
        let disk = copy(&self.disk);
        edit(&disk, change).unwrap();
        disk
    }

    /// Preening must find the fault, and restore everything.
    #[track_caller]
    fn preens(&self, words: &str, change: impl FnMut(&mut Transaction) -> Attempt<()>) {
        let disk = self.edited(change);
        assert_eq!(run(&copy(&disk), Mode::Preen).exit_code(), 1, "{words}");
        let (outcome, found) = repair(&disk, words);
        assert!(says(&outcome, words), "{outcome:?}");
        assert_same(&self.listing, &found, words);
    }

    /// Preening must leave the fault to a repair.
    #[track_caller]
    fn repairs(&self, words: &str, change: impl FnMut(&mut Transaction) -> Attempt<()>) -> Listing {
        let disk = copy(&self.edited(change));
        assert_eq!((run(&disk, Mode::Preen).exit_code(), disk.writes()), (4, 0), "{words}");
        cut_everywhere(&disk, words);
        let (outcome, found) = repair(&disk, words);
        assert!(says(&outcome, words), "{outcome:?}");
        found
    }

    fn unname(&self, tree: &mut Transaction, parent: &str, name: &str) -> Attempt<()> {
        let mut parent = Inode::load(tree, self.ino(parent))?;
        let found = self.index.find(tree, parent.ino, name.as_bytes())?;
        directory::remove(tree, &mut parent, found.key, found.entry.unwrap().position)?;
        parent.store(tree)
    }

    fn add_entry(&self, tree: &mut Transaction, parent: &str, name: &str, target: &str) -> Attempt<()> {
        let (ino, kind) = (self.ino(target), self.listing[target].kind);
        Entry { position: 1000, ino, kind, name: name.into() }.store(tree, self.ino(parent))
    }

    fn first_extent(&self, tree: &Transaction, path: &str) -> Attempt<Extent> {
        Ok(extent::overlapping(tree, self.ino(path), &(0..1), 1)?.remove(0))
    }
}

#[test]
fn wrong_fields_of_inodes_are_worked_out_again() {
    type Case = (&'static str, &'static str, fn(&mut Inode));
    let cases: [Case; 8] = [
        ("/large", "counts 7 links and has 2", |inode| inode.links = 7),
        ("/truncated", "counts 0 links and has 1", |inode| inode.links = 0),
        ("/d0", "counts 2 links and has 3", |inode| inode.links = 2),
        ("/large", "counts 0 blocks and has 13", |inode| inode.blocks = 0),
        ("/d0", "counts 1 entries", |inode| inode.size = 1),
        ("/d0", "position for its next entry", |inode| inode.next_position = 3),
        ("/d0", "numbers for its next files", |inode| inode.next_child = inode.ino.0 + 1),
        ("/d0/d1", "`..` is wrong", |inode| inode.parent = Ino::ROOT),
    ];
    let sample = Sample::new();
    for (path, words, change) in cases {
        sample.preens(words, |tree| {
            let mut inode = Inode::load(tree, sample.ino(path))?;
            change(&mut inode);
            inode.store(tree)
        });
    }
}

#[test]
fn allocation_totals_and_indexes_are_rebuilt() {
    let sample = Sample::new();
    sample.preens("and 3 free blocks used", |tree| bitmap::mark(tree, Span::new(Block(3000), 3), true));
    sample.preens("13 used blocks are marked free", |tree| {
        let span = sample.first_extent(tree, "/large")?.span;
        bitmap::mark(tree, span, false)
    });
    sample.preens("summary", |tree| tree.put(Key::global(Kind::Summary, 0), &[1; 512]));
    sample.preens("totals", |tree| {
        tree.totals.next_inode = 256.into();
        tree.node_mut(tree.root()).map(drop)
    });
    sample.preens("does not exist", |tree| tree.put(Key::global(Kind::Orphan, 99_999), &[]));
    sample
        .preens("/d0: its index", |tree| tree.put(sample.ino("/d0").key(Kind::Name, 5), &3u64.to_le_bytes()));
    sample.preens("/d0: its index", |tree| {
        let key = sample.index.find(tree, sample.ino("/d0"), b"f3")?.key;
        tree.remove(key).map(drop)
    });
}

#[test]
fn what_has_no_name_goes_to_lost_and_found_with_all_below_it() {
    let sample = Sample::new();
    let found = sample.repairs("its name in / is gone", |tree| sample.unname(tree, "/", "d0"));
    let top = format!("/lost+found/#{}", sample.ino("/d0").0);
    assert_eq!(found[&format!("{top}/d1/f24")], sample.listing["/d0/d1/f24"]);
    assert_eq!(found.len(), sample.listing.len() + 1);
}

#[test]
fn a_cycle_of_directories_is_opened() {
    let sample = Sample::new();
    let found = sample.repairs("one name only", |tree| sample.add_entry(tree, "/d0/d1", "up", "/d0"));
    assert_same(&sample.listing, &found, "reachable");
    let found = sample.repairs("one name only", |tree| {
        sample.unname(tree, "/", "d0")?;
        sample.add_entry(tree, "/d0/d1", "up", "/d0")
    });
    assert_eq!(found.len(), sample.listing.len() + 1);
}

#[test]
fn entries_with_one_name_are_both_kept() {
    let sample = Sample::new();
    let found = sample.repairs("same name", |tree| sample.add_entry(tree, "/", "large", "/truncated"));
    assert_eq!(found["/large"], sample.listing["/large"]);
    assert_eq!(found["/large#1000"].ino, sample.ino("/truncated"));
}

#[test]
fn the_data_of_a_lost_inode_is_kept() {
    let sample = Sample::new();
    let key = sample.ino("/large").key(Kind::Inode, 0);
    let found = sample.repairs("its inode is gone", |tree| tree.remove(key).map(drop));
    assert_eq!(
        (found["/large"].kind, &found["/large"].blocks),
        (FileKind::File, &sample.listing["/large"].blocks)
    );
}

#[test]
fn a_block_with_two_owners_stays_with_each_whose_checksum_fits() {
    let sample = Sample::new();
    let victim = sample.ino("/truncated");
    let found = sample.repairs("gives it copies", |tree| {
        let shared = sample.first_extent(tree, "/large")?.within(&(0..2)).unwrap();
        tree.remove(victim.key(Kind::Extent, 1))?;
        shared.store(tree, victim)
    });
    assert_eq!(found["/large"], sample.listing["/large"]);
    assert_eq!(found["/truncated"].blocks[&0], found["/large"].blocks[&0]);

    let root = nodes(&sample.disk)[0].pointer().home();
    let found = sample.repairs("/d0/f0: bytes 0 to 699 are gone", |tree| {
        Extent { span: Span::new(root, 1), ..sample.first_extent(tree, "/d0/f0")? }
            .store(tree, sample.ino("/d0/f0"))
    });
    assert_eq!(found.len(), sample.listing.len());
}
