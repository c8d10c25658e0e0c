//! Extended attributes and POSIX ACLs.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::machine::{NOBODY, as_user};
use crate::support::noise;
use rustix::fs::{XattrFlags, getxattr, removexattr, setxattr};
use rustix::io::Errno;
use std::fs;
use std::os::fd::AsRawFd;

pub const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";

/// An ACL that gives `user` everything that the mask allows, and the group and others nothing.
pub fn acl(owner: u16, user: u32, mask: u16) -> Vec<u8> {
    let rules = [(1, owner, !0), (2, 7, user), (4, 0, !0), (0x10, mask, !0), (0x20, 0, !0)];
    let encode = |(tag, bits, id): (u32, u16, u32)| [tag | u32::from(bits) << 16, id];
    [2].into_iter().chain(rules.into_iter().flat_map(encode)).flat_map(u32::to_le_bytes).collect()
}

#[test]
fn attributes_of_any_size_and_name_are_kept() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let path = mount.join("file");
    open(&path);
    let longest = [&b"user."[..], &[0xff; 250]].concat();
    let all =
        [(b"user.empty".to_vec(), vec![]), (b"user.large".to_vec(), noise(1, 65_536)), (longest, vec![0])];
    all.iter().for_each(|(name, value)| set_attribute(&path, &name[..], value).unwrap());
    assert_eq!(setxattr(&path, "user.empty", b"x", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(setxattr(&path, "user.absent", b"x", XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(set_attribute(&path, "other.name", b"x"), Err(Errno::OPNOTSUPP));
    assert_eq!(set_attribute(&path, "user.second", &noise(2, 65_536)), Err(Errno::NOSPC));
    let _mount = remount(&image, mount);
    assert!(attribute_names(&path).iter().eq(all.iter().map(|(name, _)| name)));
    assert!(all.iter().all(|(name, value)| attribute(&path, &name[..]).as_ref() == Ok(value)));
    let (file, nowhere) = (open(&path), std::ptr::null_mut());
    // SAFETY: the descriptor is open, the name is terminated, and a size of 0 writes nothing.
    assert_eq!(unsafe { libc::fgetxattr(file.as_raw_fd(), c"user.large".as_ptr(), nowhere, 0) }, 65_536);
    assert_eq!(getxattr(&path, "user.large", &mut [0; 100][..]), Err(Errno::RANGE));
    removexattr(&path, "user.large").unwrap();
    assert_eq!(removexattr(&path, "user.large"), Err(Errno::NODATA));
    assert_eq!(attribute(&path, "user.large"), Err(Errno::NODATA));
}

#[test]
fn the_names_of_a_files_attributes_can_always_be_listed() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let path = mount.join("file");
    open(&path);
    let set = |number: &usize| set_attribute(&path, format!("user.{number:0250}"), b"").is_ok();
    let count = (0..1000).take_while(set).count();
    assert!(count >= 250, "{count}");
    assert_eq!(attribute_names(&path).len(), count);
}

#[test]
fn a_default_acl_is_inherited_in_place_of_the_umask() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    set_attribute(&*mount, DEFAULT_ACL, &acl(7, NOBODY, 7)).unwrap();
    let [directory, file] = ["directory", "directory/file"].map(|name| mount.join(name));
    fs::create_dir(&directory).and(fs::write(&file, "")).unwrap();
    let _mount = remount(&image, mount);
    assert_eq!((mode(&directory), mode(&file)), (0o770, 0o660));
    assert_eq!(attribute(&directory, DEFAULT_ACL), Ok(acl(7, NOBODY, 7)));
    assert_eq!(attribute(&file, ACCESS_ACL), Ok(acl(6, NOBODY, 6)));
    removexattr(&directory, DEFAULT_ACL).unwrap();
    fs::write(directory.join("plain"), "").unwrap();
    assert_eq!((mode(directory.join("plain")), attribute_names(directory.join("plain")).len()), (0o644, 0));
}

#[test]
fn an_acl_grants_access_and_moves_with_the_mode() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    let path = mount.join("file");
    fs::write(&path, "content").unwrap();
    let may_read = |user| as_user(user, || fs::read(&path).is_ok());
    set_attribute(&path, ACCESS_ACL, &acl(6, NOBODY, 4)).unwrap();
    assert_eq!((mode(&path), may_read(NOBODY), may_read(1000)), (0o640, true, false));
    assert_eq!(as_user(NOBODY, || set_attribute(&path, ACCESS_ACL, &acl(6, NOBODY, 6))), Err(Errno::PERM));
    chmod(&path, 0o400);
    assert_eq!((attribute(&path, ACCESS_ACL), may_read(NOBODY)), (Ok(acl(4, NOBODY, 0)), false));
    chmod(&path, 0o640);
    let _mount = remount(&image, mount);
    assert!(may_read(NOBODY));
    removexattr(&path, ACCESS_ACL).unwrap();
    assert!(!may_read(NOBODY));
}

#[test]
fn trusted_attributes_are_roots_alone() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    let path = mount.join("file");
    open(&path);
    ["trusted.a", "user.b"].iter().for_each(|&name| set_attribute(&path, name, b"x").unwrap());
    assert_eq!(attribute_names(&path), [&b"trusted.a"[..], b"user.b"]);
    assert_eq!(as_user(NOBODY, || attribute_names(&path)), [b"user.b"]);
    assert_eq!(as_user(NOBODY, || attribute(&path, "trusted.a")), Err(Errno::NODATA));
}
