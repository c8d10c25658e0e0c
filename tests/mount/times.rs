//! Times: their range, and which call moves which.

use crate::calls::*;
use crate::support::image::Image;
use rustix::fs::{AtFlags, CWD, FallocateFlags, Timespec, Timestamps, utimensat};
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;
use std::time::Duration;

fn set_times(path: &Path, (tv_sec, tv_nsec): (i64, i64)) {
    let time = Timespec { tv_sec, tv_nsec };
    let times = Timestamps { last_access: time, last_modification: time };
    utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
}

#[test]
fn every_time_is_kept_to_the_nanosecond() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let seconds = [i64::MIN + 1, -62_135_596_800, -(1 << 31) - 1, -2, -1, 0, 1 << 31, 1 << 33, i64::MAX - 1];
    let mut times: Vec<_> = seconds.iter().flat_map(|&it| [(it, 0), (it, 1), (it, 999_999_999)]).collect();
    times.extend([(i64::MIN, 0), (i64::MAX, 0)]);
    let path = |time| image.mount_point.join(format!("{time:?}"));
    let verify = || {
        for &time in &times {
            let found = stat(path(time));
            assert_eq!([(found.atime(), found.atime_nsec()), (found.mtime(), found.mtime_nsec())], [time; 2]);
        }
    };
    for &time in &times {
        symlink("target", path(time)).unwrap();
        set_times(&path(time), time);
    }
    verify();
    let _mount = remount(&image, mount);
    verify();
}

#[test]
fn each_change_moves_the_times_that_it_should() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    // Each with whether it moves the file's mtime, the file's ctime, and the directory's mtime.
    type Change = (&'static str, fn(&Path), [bool; 3]);
    let changes: [Change; 9] = [
        ("read", |file| assert_holds(file, b"content"), [false, false, false]),
        ("write", |file| open(file).write_all_at(b"x", 0).unwrap(), [true, true, false]),
        ("truncate", |file| open(file).set_len(2).unwrap(), [true, true, false]),
        (
            "fallocate",
            |file| rustix::fs::fallocate(open(file), FallocateFlags::empty(), 0, 9000).unwrap(),
            [true, true, false],
        ),
        ("chmod", |file| chmod(file, 0o600), [false, true, false]),
        ("setxattr", |file| set_attribute(file, "user.a", b"").unwrap(), [false, true, false]),
        ("link", |file| fs::hard_link(file, file.with_extension("link")).unwrap(), [false, true, true]),
        ("rename", |file| fs::rename(file, file.with_extension("new")).unwrap(), [false, true, true]),
        ("unlink", |file| fs::remove_file(file).unwrap(), [false, true, true]),
    ];
    for (name, change, expected) in changes {
        let path = mount.join(name);
        fs::write(&path, "content").unwrap();
        [&*path, &*mount].into_iter().for_each(|path| set_times(path, (1, 0)));
        let file = open(&path);
        let changed = || file.metadata().map(|it| (it.ctime(), it.ctime_nsec())).unwrap();
        let before = changed();
        // The kernel's own clock moves in ticks.
        std::thread::sleep(Duration::from_millis(25));
        change(&path);
        let moved = [file.metadata().unwrap().mtime() != 1, changed() > before, stat(&*mount).mtime() != 1];
        assert_eq!(moved, expected, "{name}");
    }
}

#[test]
fn only_relatime_notes_a_read_and_only_the_first() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let [file, directory, link] = ["file", "directory", "link"].map(|name| mount.join(name));
    fs::write(&file, "content").and(fs::create_dir(&directory)).and(symlink("file", &link)).unwrap();
    let paths = [&file, &directory, &link];
    paths.iter().for_each(|path| set_times(path, (1, 0)));
    mount.unmount();
    let times_after_reading = |options| {
        let mount = image.mount_with(options);
        assert_holds(&link, b"content");
        names(&directory);
        let times = paths.map(|path| stat(path)).map(|it| (it.atime(), it.atime_nsec()));
        mount.unmount();
        times
    };
    for options in ["", "relatime,noatime", "relatime,ro"] {
        assert_eq!(times_after_reading(options), [(1, 0); 3], "{options}");
    }
    let first = times_after_reading("relatime");
    assert!(first.iter().all(|&time| time > (1, 0)), "{first:?}");
    assert_eq!(times_after_reading("relatime"), first);
}
