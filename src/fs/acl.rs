//! POSIX ACLs. The kernel checks access against them; keeping them in step with the permission bits
//! and passing defaults on is the filesystem's part.

use super::tree::{Attempt, NodesMut};
use super::xattr::stored::{self, Attributes};
use super::{Error, Ino, Inode, Result};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";
const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const OWNING_GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Rule {
    tag: U16,
    permissions: U16,
    id: U32,
}

struct Acl {
    rules: Vec<Rule>,
    /// The rules that stand for the others', the group's and the owner's permission bits.
    classes: [usize; 3],
}

impl Acl {
    fn decode(value: &[u8]) -> Option<Self> {
        let rules = <[Rule]>::ref_from_bytes(value.strip_prefix(&VERSION)?).ok()?.to_vec();
        let find = |tag| rules.iter().position(|rule| rule.tag.get() == tag);
        let classes = [find(OTHERS)?, find(MASK).or(find(OWNING_GROUP))?, find(OWNER)?];
        Some(Self { rules, classes })
    }

    fn encode(&self) -> Vec<u8> {
        [&VERSION, self.rules.as_bytes()].concat()
    }

    fn bits(&self) -> u16 {
        self.classes.iter().rev().fold(0, |bits, &rule| bits << 3 | self.rules[rule].permissions.get() & 7)
    }

    fn set_bits(&mut self, bits: u16) {
        for (class, rule) in self.classes.into_iter().enumerate() {
            self.rules[rule].permissions = (bits >> (3 * class) & 7).into();
        }
    }

    /// Whether it says more than permission bits can.
    fn is_extended(&self) -> bool {
        self.rules.len() > self.classes.len()
    }
}

/// Applies an attribute that is being set to the inode, and returns whether it must be stored.
pub(super) fn admit(inode: &mut Inode, name: &[u8], value: &[u8]) -> Result<bool> {
    if name != ACCESS && name != DEFAULT {
        return Ok(true);
    }
    if value.len() <= VERSION.len() {
        return Ok(false);
    }
    let acl = Acl::decode(value).ok_or(Error::Invalid)?;
    if name == DEFAULT {
        return if inode.is_directory() { Ok(true) } else { Err(Error::NotPermitted) };
    }
    inode.permissions = inode.permissions & !0o777 | acl.bits();
    Ok(acl.is_extended())
}

/// Gives a new inode its parent's default ACL or, if there is none, applies the umask.
pub(super) fn inherit(tree: &mut impl NodesMut, parent: Ino, inode: &mut Inode, umask: u16) -> Attempt<()> {
    let default = stored::load(tree, parent)?.remove(DEFAULT);
    let Some(mut acl) = default.as_deref().and_then(Acl::decode) else {
        inode.permissions &= !(umask & 0o777);
        return Ok(());
    };
    let mut attributes = Attributes::new();
    if inode.is_directory() {
        attributes.insert(DEFAULT.to_vec(), acl.encode());
    }
    inode.permissions &= !0o777 | acl.bits();
    acl.set_bits(inode.permissions);
    if acl.is_extended() {
        attributes.insert(ACCESS.to_vec(), acl.encode());
    }
    stored::store(tree, inode.ino, &attributes)
}

/// Brings the access ACL in line with new permission bits.
pub(super) fn follow_permissions(tree: &mut impl NodesMut, inode: &Inode) -> Attempt<()> {
    let mut attributes = stored::load(tree, inode.ino)?;
    let Some(mut acl) = attributes.get(ACCESS).and_then(|value| Acl::decode(value)) else { return Ok(()) };
    acl.set_bits(inode.permissions);
    attributes.insert(ACCESS.to_vec(), acl.encode());
    stored::store(tree, inode.ino, &attributes)
}
