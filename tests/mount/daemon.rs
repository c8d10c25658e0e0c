//! The daemon's start, and its end by a signal.

use crate::calls::*;
use crate::habit;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs};
use crate::support::{MIB, noise, wait_until};
use rustix::process::Signal;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[test]
fn mount_returns_with_a_working_mount_and_umount_with_a_free_image() {
    needs!();
    let image = Image::new("16M");
    let run =
        |verb, arguments: &[&str]| annealfs(verb).args(arguments).current_dir(&**image.scratch).succeeds();
    for round in 0..5 {
        assert_eq!(run("mount", &["disk.img", "mount/", "-o", "log=log"]), "");
        fs::write(image.mount_point.join(round.to_string()), "content").unwrap();
        assert_eq!(names(&image.mount_point).len(), round + 1);
        assert_eq!(run("umount", &["./mount/"]), "");
        assert!(!image.is_mounted());
        let lock =
            rustix::fs::fcntl_lock(open(&image.path), rustix::fs::FlockOperation::NonBlockingLockExclusive);
        assert_eq!(lock, Ok(()));
    }
    assert_eq!(mode(image.scratch.join("log")), 0o600);
}

#[test]
fn an_image_can_be_mounted_over_the_directory_that_holds_it() {
    needs!();
    let made = Image::new("16M");
    let image = Image { path: made.mount_point.join("disk.img"), ..made };
    fs::rename(image.scratch.join("disk.img"), &image.path).unwrap();
    let mount = image.mount();
    fs::write(mount.join("file"), "kept").unwrap();
    assert_holds(remount(&image, mount).join("file"), b"kept");
}

#[test]
fn sigterm_and_sigint_unmount_cleanly_also_with_a_file_open() {
    needs!();
    let image = Image::new("16M");
    for (seed, (signal, is_held)) in
        (0..).zip([(Signal::TERM, false), (Signal::INT, false), (Signal::TERM, true)])
    {
        let mut mount = image.mount();
        fs::write(mount.join("file"), noise(seed, MIB)).unwrap();
        let held = is_held.then(|| open(mount.join("file")));
        mount.signal(signal);
        assert!(mount.wait().success() && !image.is_mounted());
        drop((held, mount));
        image.check();
        assert_holds(image.mount().join("file"), &noise(seed, MIB));
    }
}

#[test]
fn a_kill_in_a_copy_keeps_every_write_that_returned() {
    needs!();
    let data = noise(1, 40 * MIB);
    for killed_at in [1, 3 * MIB, 17 * MIB] {
        let image = Image::new("128M");
        let (mount, acknowledged) = (image.mount(), AtomicUsize::new(0));
        let mut file = File::create(mount.join("copy")).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let pieces = data.chunks(50_000).take_while(|piece| file.write_all(piece).is_ok());
                pieces.for_each(|piece| _ = acknowledged.fetch_add(piece.len(), SeqCst));
            });
            wait_until("the copy is under way", || acknowledged.load(SeqCst) >= killed_at);
            drop(mount);
        });
        let mount = image.mount();
        let found = fs::read(mount.join("copy")).unwrap();
        assert!(found.len() >= acknowledged.into_inner() && data.starts_with(&found));
        finish(&image, mount);
    }
}

#[test]
fn a_plan_goes_on_after_a_kill_in_an_exchange() {
    needs!();
    let image = habit::scattered();
    let (mount, mut optimize) = habit::mount_and_begin_exchanging(&image);
    drop(mount);
    assert!(!optimize.wait().unwrap().success());
    let mount = image.mount_with("ro");
    assert_ne!(mount.status("pending_exchanges"), 0);
    habit::verify(&mount);
    mount.unmount();
    let mount = image.mount_with("interval=1s");
    wait_until("the plan is finished", || mount.status("rounds") != 0);
    habit::verify(&mount);
    finish(&image, mount);
}

#[test]
fn a_stale_mount_point_gets_advice_that_works() {
    needs!();
    let image = Image::new("16M");
    let mut stale = image.mount();
    fs::write(stale.join("file"), "kept").unwrap();
    stale.signal(Signal::KILL);
    stale.wait();
    let advice = format!("run `annealfs umount {}`", stale.display());
    image.mount_command("").is_refused(&advice);
    for verb in ["status", "optimize", "trace"] {
        annealfs(verb).arg(stale.join("")).is_refused(&advice);
    }
    annealfs("umount").arg(&*stale).succeeds();
    assert_holds(image.mount().join("file"), b"kept");
}

#[test]
fn a_daemon_that_is_killed_while_it_waits_for_a_page_that_it_should_read_ends() {
    needs!(Root);
    let image = Image::new("32M");
    let (mount, piece) = (image.mount(), 65_536);
    let file = open(mount.join("sparse"));
    (0..100).for_each(|at| file.write_all_at(&noise(at, piece), at * 2 * piece as u64).unwrap());
    drop(file);
    mount.unmount();
    let mut mount = image.mount_with("emulate=fujitsu-eagle");
    let (path, threads) = (mount.join("sparse"), format!("/proc/{}/task", mount.pid().as_raw_nonzero()));
    let is_stuck = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("status")).is_ok_and(|it| it.contains("State:\tD"))
    };
    let (read, sought) = (open(&path), open(&path));
    let reader = std::thread::spawn(move || while read.read_at(&mut vec![0; 4 * MIB], 0).is_ok() {});
    let seeker = std::thread::spawn(move || {
        let mut holes = (0..32).cycle().map(|at| rustix::fs::SeekFrom::Data((2 * at + 1) * piece as u64));
        holes.all(|hole| rustix::fs::seek(&sought, hole).is_ok())
    });
    wait_until("a thread waits for a page", || fs::read_dir(&threads).unwrap().flatten().any(is_stuck));
    mount.signal(Signal::KILL);
    assert!(!mount.wait().success() && reader.join().is_ok() && seeker.join().is_ok());
}
