//! One pass over all items in key order, which hands each inode's items to its check.

use super::census::{Census, INODE_LIMIT, Tally, is_allocation};
use super::data::Verifier;
use super::object::Object;
use super::reader::Reader;
use super::tree::Tree;
use annealfs::fs::directory::Index;
use annealfs::fs::region::{Ledger, Record, Region};
use annealfs::fs::tree::{Key, Kind};
use annealfs::fs::{Ino, Result};

pub struct Counter<'a> {
    census: Census<'a>,
    object: Option<Object>,
}

impl<'a> Counter<'a> {
    pub fn new(reader: &'a Reader, tree: &'a Tree, hash_key: &[u8; 16], verifier: Option<Verifier>) -> Self {
        let index = Index::new(hash_key);
        Self { census: Census { reader, tree, index, verifier, tally: Tally::default() }, object: None }
    }

    pub fn add(&mut self, key: Key, value: &[u8]) -> Result<()> {
        let census = &mut self.census;
        if key == Key::global(Kind::Orphan, key.offset) {
            census.tally.orphans.insert(Ino(key.offset));
        } else if key == Region(key.offset).key() || key == Ledger::KEY {
            let is_sound = if key == Ledger::KEY {
                Ledger::decode(value).is_some()
            } else {
                Record::decode(value).is_some()
            };
            if !is_sound {
                census.tally.findings.safe(None, "a record of what is to be put in order is malformed");
                // Without the ledger, the next round looks at everything.
                [key, Ledger::KEY].into_iter().for_each(|key| census.tally.findings.remove(key));
            }
        } else if (1..INODE_LIMIT).contains(&key.object) {
            let mut object = match self.object.take() {
                Some(object) if object.ino.0 == key.object => object,
                earlier => {
                    earlier.into_iter().for_each(|object| object.finish(census));
                    Object::new(Ino(key.object))
                }
            };
            object.add(census, key, value)?;
            self.object = Some(object);
        } else if !is_allocation(key) {
            census.tally.findings.lossy(None, format!("an item of kind {} belongs to no file", key.kind));
            census.tally.findings.remove(key);
        }
        Ok(())
    }

    pub fn finish(self) -> Result<(Tally, Verifier)> {
        let Self { mut census, object } = self;
        object.into_iter().for_each(|object| object.finish(&mut census));
        let mut verifier = census.verifier.unwrap_or_default();
        verifier.verify(census.reader)?;
        Ok((census.tally, verifier))
    }
}
