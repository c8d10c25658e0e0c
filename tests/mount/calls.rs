//! Short ways to make the calls that many tests make.

use crate::support::image::{Image, Mount, Scratch};
use crate::support::programs::Outcome;
use rustix::fs::{CWD, FileType, SeekFrom};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use std::ffi::{CStr, OsString};
use std::fmt::Debug;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Command;

/// The errno of a call that must fail.
#[track_caller]
pub fn errno<T: Debug>(result: Result<T, impl Into<io::Error> + Debug>) -> Errno {
    Errno::from_io_error(&result.unwrap_err().into()).unwrap()
}

/// Opens a file for reading and writing, making it if need be.
#[track_caller]
pub fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

#[track_caller]
pub fn read_at(file: &File, offset: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

/// Unlike `assert_eq!`, it does not print megabytes.
#[track_caller]
pub fn assert_holds(path: impl AsRef<Path>, expected: &[u8]) {
    let (path, found) = (path.as_ref(), fs::read(&path).unwrap());
    assert_eq!(found.len(), expected.len(), "the size of {path:?}");
    assert!(
        found == expected,
        "{path:?} differs at {:?}",
        found.iter().zip(expected).position(|(a, b)| a != b)
    );
}

#[track_caller]
pub fn stat(path: impl AsRef<Path>) -> fs::Metadata {
    fs::symlink_metadata(path).unwrap()
}

#[track_caller]
pub fn mode(path: impl AsRef<Path>) -> u32 {
    stat(path).mode() & 0o7777
}

#[track_caller]
pub fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[track_caller]
pub fn make_node(path: impl AsRef<Path>, kind: FileType, device: u64) {
    rustix::fs::mknodat(CWD, path.as_ref(), kind, 0o644.into(), device).unwrap();
}

/// The names in a directory, sorted.
#[track_caller]
pub fn names(directory: impl AsRef<Path>) -> Vec<OsString> {
    let mut names: Vec<_> = fs::read_dir(directory).unwrap().map(|it| it.unwrap().file_name()).collect();
    names.sort();
    names
}

pub fn attribute(path: impl AsRef<Path>, name: impl rustix::path::Arg) -> Result<Vec<u8>, Errno> {
    let mut value = vec![0; 65_536];
    let length = rustix::fs::lgetxattr(path.as_ref(), name, &mut value[..])?;
    Ok(value[..length].to_vec())
}

pub fn set_attribute(
    path: impl AsRef<Path>,
    name: impl rustix::path::Arg,
    value: &[u8],
) -> Result<(), Errno> {
    rustix::fs::lsetxattr(path.as_ref(), name, value, rustix::fs::XattrFlags::empty())
}

#[track_caller]
pub fn attribute_names(path: impl AsRef<Path>) -> Vec<Vec<u8>> {
    let mut list = vec![0; 65_536];
    let length = rustix::fs::llistxattr(path.as_ref(), &mut list[..]).unwrap();
    list[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(<[u8]>::to_vec).collect()
}

/// The start and the end of each stretch of a file that is not a hole.
pub fn data_ranges(file: &File) -> Vec<(u64, u64)> {
    let from = |offset| match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => None,
        start => Some((start.unwrap(), rustix::fs::seek(file, SeekFrom::Hole(start.unwrap())).unwrap())),
    };
    std::iter::successors(from(0), |&(_, end)| from(end)).collect()
}

pub fn available_bytes(path: &Path) -> u64 {
    let space = rustix::fs::statvfs(path).unwrap();
    space.f_bavail * space.f_frsize
}

/// Makes the next read of a file go to the daemon.
pub fn uncache(file: &File) {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

/// Unmounts, checks and mounts again, so that what is seen next comes from the image.
#[track_caller]
pub fn remount(image: &Image, mount: Mount) -> Mount {
    finish(image, mount);
    image.mount()
}

#[track_caller]
pub fn finish(image: &Image, mount: Mount) {
    mount.unmount();
    image.check();
}

/// A copy of the image as it is at this moment.
pub fn copy_of(image: &Image) -> Image {
    let copy = Image::absent();
    Command::new("cp").args([&image.path, &copy.path]).succeeds();
    copy
}

/// Where `bytes` begin in the image, for each place at which they start a sector.
pub fn places_of(image: &Image, bytes: &[u8]) -> Vec<u64> {
    let whole = fs::read(&image.path).unwrap();
    (0..whole.len()).step_by(512).filter(|&at| whole[at..].starts_with(bytes)).map(|at| at as u64).collect()
}

/// A filesystem in memory. It needs root.
pub struct Tmpfs(pub Scratch);

impl Tmpfs {
    pub fn new(options: &CStr) -> Self {
        let scratch = Scratch::default();
        rustix::mount::mount("tmpfs", &*scratch, "tmpfs", MountFlags::empty(), options).unwrap();
        Self(scratch)
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&*self.0, UnmountFlags::DETACH);
    }
}

pub fn kernel_is_at_least(version: [u32; 2]) -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release.split(['.', '-']).take(2).map(|it| it.parse::<u32>().unwrap()).ge(version)
}
