//! Extended attributes. An inode's are one blob: for each, the lengths of name and value, then both.

use super::space::Need;
use super::tree::{Kind, Nodes, NodesMut, Step};
use super::{Error, Filesystem, Ino, Inode, Result, acl, blob};
use std::collections::BTreeMap;

const LONGEST_NAME: usize = 255;
const LONGEST_VALUE: usize = 65_536;
/// The kernel cannot hand over a longer list of names, so the file could not be backed up.
const LONGEST_LIST: usize = 65_536;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// Values by name.
pub type Attributes = BTreeMap<Vec<u8>, Vec<u8>>;

/// Whether an attribute that is set must be new, or must exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetMode {
    Either,
    Create,
    Replace,
}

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

pub(super) fn load(tree: &impl Nodes, ino: Ino) -> Step<Attributes> {
    let malformed = || Error::damaged(format!("the attributes of inode {} are malformed", ino.0)).into();
    decode(&blob::load(tree, ino, Kind::Attributes)?).ok_or_else(malformed)
}

pub(super) fn store(tree: &mut impl NodesMut, ino: Ino, attributes: &Attributes) -> Step<()> {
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

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name == acl::ACCESS || name == acl::DEFAULT => Ok(()),
        None => Err(Error::NotSupported),
        Some(rest) if rest.is_empty() || rest.contains(&0) || name.len() > LONGEST_NAME => {
            Err(Error::Invalid)
        }
        Some(_) => Ok(()),
    }
}

impl Filesystem {
    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        self.store.query(|tree| load(tree, ino))
    }

    pub fn attribute(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.attributes(ino)?.remove(name).ok_or(Error::NoAttribute)
    }

    /// Sets an attribute. Setting the access ACL also sets the permission bits.
    pub fn set_attribute(&self, ino: Ino, name: &[u8], value: &[u8], mode: SetMode) -> Result<()> {
        check_name(name)?;
        if value.len() > LONGEST_VALUE {
            return Err(Error::Invalid);
        }
        let now = self.now();
        self.transact_growing(|transaction| {
            let (mut inode, mut attributes) = (Inode::load(transaction, ino)?, load(transaction, ino)?);
            match (attributes.remove(name), mode) {
                (Some(_), SetMode::Create) => return Err(Error::Exists.into()),
                (None, SetMode::Replace) => return Err(Error::NoAttribute.into()),
                _ => {}
            }
            if acl::admit(&mut inode, name, value)? {
                attributes.insert(name.to_vec(), value.to_vec());
            }
            inode.changed = now;
            inode.store(transaction)?;
            store(transaction, ino, &attributes)
        })
    }

    pub fn remove_attribute(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let now = self.now();
        self.store.transact(Need::Removal, |transaction| {
            let (inode, mut attributes) = (Inode::load(transaction, ino)?, load(transaction, ino)?);
            if attributes.remove(name).is_none() {
                // As on ext4, removing an ACL that is not there succeeds.
                return if name.starts_with(b"system.") { Ok(()) } else { Err(Error::NoAttribute.into()) };
            }
            Inode { changed: now, ..inode }.store(transaction)?;
            store(transaction, ino, &attributes)
        })
    }
}
