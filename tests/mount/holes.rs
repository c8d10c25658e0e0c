//! No answer calls data a hole, and a full filesystem says that it is full.

use crate::calls::*;
use crate::mappings::map;
use crate::support::image::Image;
use crate::support::programs::Outcome;
use crate::support::{MIB, noise};
use annealfs::device::Buffer;
use rustix::fs::{CWD, FallocateFlags, OFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::process::Command;

const AT: u64 = 2 * MIB as u64;

#[test]
fn seeking_finds_what_was_stored_through_a_mapping_and_still_finds_the_holes() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    for is_reserved in [false, true] {
        let path = mount.join(is_reserved.to_string());
        let (mut mapped, file) = (map(&path, 4 * MIB), open(&path));
        if is_reserved {
            fallocate(&file, FallocateFlags::empty(), 0, 2 * AT).unwrap();
        }
        mapped[2 * MIB] = 1;
        assert_eq!(data_ranges(&file), [(AT, AT + 4096)]);
        mapped[2 * MIB + 4096..3 * MIB].fill(1);
        assert_eq!(seek(&file, SeekFrom::Hole(AT)), Ok(3 * MIB as u64));
        mapped[3 * MIB..].fill(1);
        assert_eq!(seek(&file, SeekFrom::Hole(AT)), Ok(2 * AT));
        mapped[0] = 1;
        assert_eq!(data_ranges(&file), [(0, 4096), (AT, 2 * AT)]);
    }
}

#[test]
fn copies_and_archives_hold_what_was_stored_through_a_mapping() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    for command in
        ["cp file ../copy", "tar -Sc file | tar -xO >../copy", "ls -l && tar -Sc file | tar -xO >../copy"]
    {
        let mut mapped = map(&mount.join("file"), 4 * MIB);
        assert_eq!(stat(mount.join("file")).blocks(), 0);
        mapped[2 * MIB..][..5].copy_from_slice(b"hello");
        Command::new("sh").args(["-c", command]).current_dir(&*mount).succeeds();
        assert_holds(image.scratch.join("copy"), &mapped);
        fs::remove_file(mount.join("file")).unwrap();
    }
}

#[test]
fn a_direct_write_that_fills_the_filesystem_is_told_so() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    for length in [MIB, 3 * MIB + 4096] {
        let direct = File::options()
            .write(true)
            .create_new(true)
            .custom_flags(libc::O_DIRECT)
            .open(mount.join("file"));
        let (mut file, data) = (direct.unwrap(), Buffer::zeroed(length));
        let failure = std::iter::repeat_with(|| file.write(&data)).find(Result::is_err).unwrap();
        assert_eq!(errno(failure), Errno::NOSPC);
        drop(file);
        fs::remove_file(mount.join("file")).unwrap();
    }
    finish(&image, mount);
}

#[test]
fn an_unnamed_file_has_no_link_until_it_is_given_one() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let file = File::from(rustix::fs::open(&*mount, OFlags::TMPFILE | OFlags::RDWR, 0o600.into()).unwrap());
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    file.write_all_at(b"kept", 0).unwrap();
    let name = format!("/proc/thread-self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file));
    rustix::fs::linkat(CWD, name, CWD, mount.join("file"), rustix::fs::AtFlags::SYMLINK_FOLLOW).unwrap();
    assert_eq!(file.metadata().unwrap().nlink(), 1);
    drop(file);
    assert_holds(remount(&image, mount).join("file"), b"kept");
}

#[test]
fn on_a_full_filesystem_zeroing_works_on_a_files_blocks_and_changes_nothing_if_it_needs_more() {
    needs!();
    let (image, size) = (Image::new("16M"), 2 * MIB);
    let (mount, mut expected) = (image.mount(), noise(1, size));
    fs::write(mount.join("file"), &expected).unwrap();
    assert_eq!(errno(fs::write(mount.join("filler"), vec![1; 16 * MIB])), Errno::NOSPC);
    let file = open(mount.join("file"));
    for at in (0..size).step_by(3 * 4096) {
        file.write_all_at(&expected[at..at + 4096], at as u64).unwrap();
    }
    let zero = |from: usize, to: usize| {
        fallocate(&file, FallocateFlags::ZERO_RANGE, from as u64, (to - from) as u64)
    };
    assert_eq!(zero(0, 2 * size), Err(Errno::NOSPC));
    uncache(&file);
    assert_holds(mount.join("file"), &expected);
    zero(100, size - 100).unwrap();
    expected[100..size - 100].fill(0);
    expected[MIB / 2..MIB].fill(7);
    file.write_all_at(&expected[MIB / 2..MIB], MIB as u64 / 2).unwrap();
    drop(file);
    assert_holds(remount(&image, mount).join("file"), &expected);
}
