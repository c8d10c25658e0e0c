//! Other mounts, other namespaces, the caller's descriptors and the machine's memory.

use crate::calls::*;
use crate::support::image::{Image, Mount};
use crate::support::programs::{Outcome, annealfs};
use crate::support::{MIB, noise};
use annealfs::fuse::{control, mounts};
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::process::{Resource, Rlimit, Signal, prlimit};
use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Command;

fn cover(directory: &Path) {
    rustix::mount::mount("tmpfs", directory, "tmpfs", MountFlags::empty(), None).unwrap();
    fs::write(directory.join("precious"), "kept").unwrap();
}

fn uncover(directory: &Path) {
    assert_holds(directory.join("precious"), b"kept");
    rustix::mount::unmount(directory, UnmountFlags::empty()).unwrap();
}

#[test]
fn what_is_mounted_over_it_is_never_unmounted_in_its_place() {
    needs!(Root);
    let image = Image::new("16M");
    let mut mount = image.mount();
    fs::write(mount.join("file"), "kept").unwrap();
    cover(&mount);
    annealfs("umount").arg(&*mount).is_refused("another filesystem is mounted over");
    image.mount_command("remount,ro").is_refused("not an annealfs mount point");
    annealfs("trim").arg(&*mount).is_refused("no annealfs volume is mounted there");
    mount.signal(Signal::TERM);
    assert!(mount.wait().success());
    annealfs("umount").arg(&*mount).is_refused("another filesystem is mounted over");
    uncover(&mount);
    annealfs("umount").arg(&*mount).succeeds();
    assert_holds(image.mount().join("file"), b"kept");
}

#[test]
fn what_is_mounted_inside_it_is_not_taken_along() {
    needs!(Root);
    let image = Image::new("16M");
    let mut mount = image.mount();
    fs::create_dir(mount.join("inner")).unwrap();
    cover(&mount.join("inner"));
    mount.signal(Signal::TERM);
    assert!(mount.wait().success());
    annealfs("umount").arg(&*mount).is_refused("is busy");
    assert!(mounts::at(&mount).unwrap().unwrap().has_mounts_inside().unwrap());
}

#[test]
fn commands_reach_the_daemon_from_other_namespaces() {
    needs!(Root, Program("unshare"));
    for namespaces in ["-n", "-pf", "-npf"] {
        let image = Image::new("16M");
        let mut mount = image.mount();
        let apart = |verb: &str| {
            let mut command = Command::new("unshare");
            command.arg(namespaces).arg(annealfs(verb).get_program()).arg(verb).arg(&image.mount_point);
            command
        };
        fs::write(mount.join("file"), noise(1, MIB)).unwrap();
        let held = open(mount.join("file"));
        apart("umount").is_refused("is busy");
        apart("optimize").arg("--force").succeeds();
        assert!(apart("status").arg("--json").succeeds().contains("rounds"));
        assert_eq!(apart("trace").succeeds(), annealfs("trace").arg(&*mount).succeeds());
        drop(held);
        apart("umount").succeeds();
        assert!(mount.wait().success());
    }
}

#[test]
fn commands_are_still_heard_after_nonsense_and_after_descriptors_ran_out() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let listed = mounts::at(&mount).unwrap().unwrap();
    for seed in 0..50 {
        let _ = control::connect(&listed).unwrap().stream.write_all(&noise(seed, 40));
    }
    let usual = rustix::process::getrlimit(Resource::Nofile);
    prlimit(Some(mount.pid()), Resource::Nofile, Rlimit { current: Some(3), ..usual }).unwrap();
    let mut waiting: Vec<_> = (0..3)
        .map(|_| annealfs("status").arg(&*mount).stdout(open(image.scratch.join("out"))).spawn().unwrap())
        .collect();
    std::thread::sleep(std::time::Duration::from_millis(200));
    prlimit(Some(mount.pid()), Resource::Nofile, usual).unwrap();
    assert!(waiting.iter_mut().all(|status| status.wait().unwrap().success()));
    assert!(control::connect_directly(&listed).is_some());
}

#[test]
fn the_daemon_keeps_no_descriptor_of_its_callers() {
    needs!(Program("flock"));
    let image = Image::new("16M");
    let (lock, mount) = (image.scratch.join("lock"), image.mount_command(""));
    Command::new("flock").arg(&lock).arg(mount.get_program()).args(mount.get_args()).succeeds();
    Command::new("flock").arg("-n").arg(&lock).arg("true").succeeds();
    annealfs("umount").arg(&image.mount_point).succeeds();
}

fn is_guarded(mount: &Mount) -> bool {
    const NO_IO_IN_RECLAIM: u64 = 0x8_0000;
    let about = |name| fs::read_to_string(format!("/proc/{}/{name}", mount.pid().as_raw_nonzero())).unwrap();
    let flags: u64 =
        about("stat").rsplit(')').next().unwrap().split_whitespace().nth(6).unwrap().parse().unwrap();
    flags & NO_IO_IN_RECLAIM != 0 && about("oom_score_adj").trim() == "-1000"
}

#[test]
fn a_program_that_dirties_a_mapping_of_four_times_its_memory_comes_to_its_end() {
    needs!(Root, Program("python3"));
    let image = Image::new("256M");
    let mount = image.mount_with("cache=4M");
    let may_guard = rustix::thread::capabilities(None)
        .unwrap()
        .effective
        .contains(rustix::thread::CapabilitySet::SYS_RESOURCE);
    assert_eq!(is_guarded(&mount), may_guard);
    // A guarded daemon shares the cap, as in a container. Without a memory controller there is no cap.
    let script = r#"
        own=$(grep :memory: /proc/self/cgroup || grep ^0:: /proc/self/cgroup)
        if [[ $own == 0::* ]]; then group=/sys/fs/cgroup${own##*:}/annealfs-$$ cap=memory.max
        else group=/sys/fs/cgroup/memory${own##*:}/annealfs-$$ cap=memory.limit_in_bytes; fi
        if mkdir $group; then
            trap '[ $1 = false ] || echo $0 >$group/../cgroup.procs; rmdir $group' EXIT
            [ ! -e $group/$cap ] || echo 48M >$group/$cap
            [ $1 = false ] || echo $0 >$group/cgroup.procs
        fi
        ([ ! -d $group ] || echo $BASHPID >$group/cgroup.procs; truncate -s 192M file; exec python3 -c "
import mmap
file = open('file', 'r+b'); memory = mmap.mmap(file.fileno(), 0)
for at in range(0, len(memory), 4096): memory[at] = 7
memory.flush()")
    "#;
    Command::new("bash")
        .args(["-ec", script])
        .args([mount.pid().as_raw_nonzero().to_string(), may_guard.to_string()])
        .current_dir(&*mount)
        .succeeds();
    assert!(fs::read(remount(&image, mount).join("file")).unwrap().chunks(4096).all(|page| page[0] == 7));
}
