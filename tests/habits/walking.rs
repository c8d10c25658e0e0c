//! The walker gets ahead of a program, and into nobody's way.

use crate::program::*;
use crate::support::programs::{Outcome, annealfs};
use crate::support::wait_until;
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};

pub const BEGINNING: usize = 12;

/// A start that reads its first modules, and then waits for its input to end.
pub fn begin(root: &Path) -> Child {
    let mut command = Command::new("cat");
    command.args(crate::program::command(root).get_args().take(BEGINNING)).arg("-");
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
}

/// Whether the kernel has the first page of a file. Asking reads nothing.
pub fn is_cached(path: &Path) -> bool {
    let file = File::open(path).unwrap();
    // SAFETY: the mapping is of one page, is never touched, and is removed again.
    unsafe {
        let page =
            libc::mmap(std::ptr::null_mut(), 1, libc::PROT_READ, libc::MAP_PRIVATE, file.as_raw_fd(), 0);
        let mut is_resident = 0;
        assert_eq!((libc::mincore(page, 1, &raw mut is_resident), libc::munmap(page, 1)), (0, 0));
        is_resident & 1 != 0
    }
}

/// Returns once the program has nothing open on the mount, and waits for its input.
pub fn await_rest(program: &Child, mount: &Path) {
    let in_use = |entry: fs::DirEntry| fs::read_link(entry.path()).is_ok_and(|it| it.starts_with(mount));
    wait_until("the program waits", || {
        let syscall = fs::read_to_string(format!("/proc/{}/syscall", program.id())).unwrap();
        syscall.split(' ').nth(1) == Some("0x0")
            && !fs::read_dir(format!("/proc/{}/fd", program.id())).unwrap().flatten().any(in_use)
    });
}

#[test]
fn the_kernel_has_the_last_module_before_it_is_asked_for_and_that_is_no_demand() {
    needs!(Root);
    let image = trained(installed());
    let logged = || annealfs("trace").arg(&image.path).succeeds().lines().count();
    let (before, mount) = (logged(), image.mount_with("adapt=on"));
    let (mut program, last) = (begin(&mount), mount.join("app").join(module(used().last().unwrap())));
    wait_until("the last module is cached", || is_cached(&last));
    drop(program.stdin.take());
    program.wait().unwrap();
    start(&mount, |number| content(number, 0));
    mount.unmount();
    assert!(logged() - before < MODULES as usize * 2 / 3, "{before} accesses became {}", logged());
    assert_eq!(habits(&image.path).iter().map(|habit| habit["starts"].clone()).collect::<Vec<_>>(), [2]);
}

#[test]
fn an_unmount_in_the_middle_of_a_walk_is_never_refused_and_loses_nothing() {
    needs!(Root);
    let image = trained(installed());
    for round in 0..8 {
        let mut mount = image.mount_with("adapt=on,emulate=fujitsu-eagle,drive=modern");
        let (mut program, reached) =
            (begin(&mount), mount.join("app").join(module(used().nth(BEGINNING + round).unwrap())));
        wait_until("the walker is ahead", || is_cached(&reached));
        if round % 2 == 1 {
            fs::write(mount.join("note"), [round as u8]).unwrap();
        }
        await_rest(&program, &mount);
        unmount(&*mount, UnmountFlags::empty()).unwrap();
        program.kill().and_then(|()| program.wait()).unwrap();
        assert!(mount.wait().success());
    }
    assert_eq!(fs::read(image.mount().join("note")).unwrap(), [7]);
}

#[test]
fn a_daemon_that_is_killed_in_the_middle_of_a_walk_ends() {
    needs!(Root);
    let image = trained(installed());
    let mut mount = image.mount_with("adapt=on,emulate=fujitsu-eagle,drive=modern");
    let (mut program, reached) =
        (begin(&mount), mount.join("app").join(module(used().nth(BEGINNING).unwrap())));
    wait_until("the walker is ahead", || is_cached(&reached));
    let deputies = children(mount.pid().as_raw_nonzero().get() as u32);
    let helpers: Vec<_> =
        deputies.iter().flat_map(|&deputy| children(deputy)).chain(deputies.clone()).collect();
    mount.signal(Signal::KILL);
    assert!(!mount.wait().success());
    wait_until("its other processes have ended", || {
        helpers.iter().all(|id| fs::read_link(format!("/proc/{id}/exe")).is_err())
    });
    program.kill().and_then(|()| program.wait()).unwrap();
    drop(mount);
    image.check();
}

/// The children of `parent` that are alive at once.
fn children(parent: u32) -> Vec<u32> {
    let line = format!("PPid:\t{parent}\n");
    let is_child =
        |id: &u32| fs::read_to_string(format!("/proc/{id}/status")).is_ok_and(|it| it.contains(&line));
    let all = fs::read_dir("/proc").unwrap().filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
    let found: Vec<_> = all.filter(is_child).collect();
    // One may have ended before the next was found.
    found.into_iter().filter(is_child).collect()
}

#[test]
fn a_program_that_begins_two_habits_has_one_walker_at_a_time() {
    needs!(Root);
    let (image, text) = (trained(installed()), tempfile::NamedTempFile::new().unwrap());
    let reads: String = used().map(|number| format!("read 0-0+ /app/{}\n", module(number + 3))).collect();
    fs::write(&text, format!("annealfs habits 1\nhabit other\nprogram cat\n{reads}")).unwrap();
    annealfs("habits").arg(&image.path).arg("--import").arg(text.path()).succeeds();

    let mount = image.mount_with("adapt=on,emulate=fujitsu-eagle,drive=modern");
    let [deputy] = children(mount.pid().as_raw_nonzero().get() as u32)[..] else { panic!("no one deputy") };
    let modules = used().flat_map(|number| [number, number + 3]).map(|it| mount.join("app").join(module(it)));
    let mut program = Command::new("cat").args(modules).stdout(Stdio::null()).spawn().unwrap();
    let mut most = 0;
    wait_until("the program has ended", || {
        most = most.max(children(deputy).len());
        program.try_wait().unwrap().is_some()
    });
    assert!(program.wait().unwrap().success());
    mount.unmount();
    assert_eq!(most, 1);
}

#[test]
fn a_wide_tree_is_walked_by_many_threads_so_that_its_names_and_births_need_no_daemon() {
    needs!(Root);
    let (image, leaves) = (installed(), || (0..200).map(|number| format!("wide/{number}/leaf")));
    let mount = image.mount_with("adapt=off");
    for leaf in leaves().map(|leaf| mount.join(leaf)).chain([mount.join("end")]) {
        fs::create_dir_all(leaf.parent().unwrap()).and_then(|()| fs::write(leaf, [1; 5000])).unwrap();
    }
    mount.unmount();
    let (image, text) = (trained(image), tempfile::NamedTempFile::new().unwrap());
    let mut habit = annealfs("habits").arg(&image.path).args(["--export", "-"]).succeeds();
    habit.extend(leaves().map(|leaf| format!("list /{}\nstat /{leaf}\n", leaf.replace("/leaf", ""))));
    fs::write(&text, habit + "read 0-0+ /end\n").unwrap();
    annealfs("habits").arg(&image.path).arg("--import").arg(text.path()).succeeds();

    let mount = image.mount_with("adapt=on");
    let mut program = begin(&mount);
    wait_until("the walker has reached the end", || is_cached(&mount.join("end")));
    mount.signal(Signal::STOP);
    let mut stat = Command::new("timeout");
    let births = stat.args(["-sKILL", "10", "stat", "-c%W"]).args(leaves().map(|it| mount.join(it))).output();
    mount.signal(Signal::CONT);
    let births = String::from_utf8(births.unwrap().stdout).unwrap();
    assert_eq!(births.lines().filter(|birth| birth.parse::<u64>().unwrap() > 0).count(), 200);
    drop(program.stdin.take());
    program.wait().unwrap();
    mount.unmount();
    assert_eq!(habits(&image.path).len(), 1, "the walker's threads were taken for a program");
}

#[test]
fn a_program_that_asks_for_births_has_that_in_its_habit() {
    needs!(Root);
    let image = installed();
    let mount = image.mount_with("adapt=on");
    let modules = used().map(|number| mount.join("app").join(module(number)));
    annealfs("learn").arg(&*mount).args(["--", "stat", "-c%W"]).args(modules).succeeds();
    let habit = annealfs("habits").arg(&*mount).args(["--export", "-"]).succeeds();
    assert_eq!(habit.lines().filter(|line| line.starts_with("stat /app/part")).count(), MODULES as usize);
    mount.unmount();
}
