//! Reading and setting extended attributes.

pub(super) mod stored;

pub use stored::{Attributes, decode};

use super::space::Need;
use super::{Error, Filesystem, Ino, Inode, Result, acl};
use stored::{load, store};

const LONGEST_NAME: usize = 255;
const LONGEST_VALUE: usize = 65_536;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// Whether an attribute that is set must be new, or must exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetMode {
    Either,
    Create,
    Replace,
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
            inode.check_may_change()?;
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
            inode.check_may_change()?;
            if attributes.remove(name).is_none() {
                // As on ext4, removing an ACL that is not there succeeds.
                return if name.starts_with(b"system.") { Ok(()) } else { Err(Error::NoAttribute.into()) };
            }
            Inode { changed: now, ..inode }.store(transaction)?;
            store(transaction, ino, &attributes)
        })
    }
}
