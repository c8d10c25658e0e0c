//! An inode's attributes as one blob: for each, the lengths of name and value, then both.

use crate::fs::tree::{Attempt, Kind, Nodes, NodesMut};
use crate::fs::{Error, Ino, blob};
use std::collections::BTreeMap;

/// The kernel cannot hand over a longer list of names, so the file could not be backed up.
const LONGEST_LIST: usize = 65_536;

/// Values by name.
pub type Attributes = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn decode(mut bytes: &[u8]) -> Option<Attributes> {
    let mut attributes = Attributes::new();
    while let Some((&name_length, rest)) = bytes.split_first() {
        let (value_length, rest) = rest.split_first_chunk()?;
        let (name, rest) =
            rest.split_at_checked(name_length.into()).filter(|(it, _)| !it.is_empty() && !it.contains(&0))?;
        let (value, rest) = rest.split_at_checked(u32::from_le_bytes(*value_length) as usize)?;
        attributes.insert(name.to_vec(), value.to_vec());
        bytes = rest;
    }
    Some(attributes)
}

pub(in crate::fs) fn load(tree: &impl Nodes, ino: Ino) -> Attempt<Attributes> {
    let malformed = || Error::damaged(format!("the attributes of inode {} are malformed", ino.0)).into();
    decode(&blob::load(tree, ino, Kind::Attributes)?).ok_or_else(malformed)
}

pub(in crate::fs) fn store(tree: &mut impl NodesMut, ino: Ino, attributes: &Attributes) -> Attempt<()> {
    let encode = |(name, value): (&Vec<u8>, &Vec<u8>)| {
        [&[name.len() as u8][..], &(value.len() as u32).to_le_bytes(), name, value].concat()
    };
    let bytes: Vec<u8> = attributes.iter().flat_map(encode).collect();
    let list_bytes: usize = attributes.keys().map(|name| name.len() + 1).sum();
    if bytes.len() > blob::MOST_BYTES || list_bytes > LONGEST_LIST {
        Err(Error::NoSpace.into())
    } else {
        blob::store(tree, ino, Kind::Attributes, &bytes)
    }
}
