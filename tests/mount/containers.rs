//! Containers: their roots, their overlays, their shifted owners and their namespaces.

use crate::attributes::{ACCESS_ACL, acl};
use crate::calls::*;
use crate::devices::{Loop, claim};
use crate::support::image::{Image, Scratch};
use crate::support::machine::{NOBODY, as_user};
use crate::support::programs::{Outcome, annealfs, helper};
use crate::support::{MIB, noise, wait_until};
use rustix::fs::{CWD, FallocateFlags, fallocate};
use rustix::mount::{MountFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags, mount_remount};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, chown};
use std::path::Path;
use std::process::{Child, Command, Stdio};

const FIRST_ID: u32 = 100_000;

/// A process in new namespaces, which ends when this is dropped.
struct Container(Child);

impl Container {
    fn new(namespaces: &[&str]) -> Self {
        let mut command = Command::new("unshare");
        command.args(namespaces).args(["sh", "-c", "echo; exec cat"]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
        Self(child)
    }

    fn with_own_users() -> Self {
        let container = Self::new(&["-U"]);
        for map in ["uid_map", "gid_map"] {
            fs::write(container.file(map), format!("0 {FIRST_ID} 65536")).unwrap();
        }
        container
    }

    fn file(&self, name: &str) -> String {
        format!("/proc/{}/{name}", self.0.id())
    }

    fn as_root(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--user={}", self.file("ns/user"))).arg(program);
        command
    }

    fn set_acl(&self, path: &Path) {
        let value: String = acl(7, 4, 5).iter().map(|byte| format!("{byte:02x}")).collect();
        let script = "import os, sys; os.setxattr(sys.argv[1], sys.argv[2], bytes.fromhex(sys.argv[3]))";
        self.as_root("/usr/bin/python3").args(["-c", script]).arg(path).args([ACCESS_ACL, &value]).succeeds();
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        self.0.wait().unwrap();
    }
}

#[test]
fn roots_number_without_its_rights_commands_nothing() {
    needs!(Root, Program("unshare"), Program("setpriv"));
    let image = Image::new("16M");
    let mount = image.mount();
    let powerless = ["setpriv", "--bounding-set=-sys_admin", "--inh-caps=-all"];
    for way in [&powerless[..], &[&["unshare", "-n"], &powerless[..]].concat(), &["unshare", "-Ur"]] {
        let run = |verb: &str| {
            let mut command = Command::new(way[0]);
            command.args(&way[1..]).arg(annealfs(verb).get_program()).arg(verb).arg(&*mount);
            command
        };
        for verb in ["habits", "trace", "optimize", "scrub"] {
            run(verb).is_refused("only root and the user who mounted it");
        }
        run("mount").arg(&*mount).args(["-o", "remount,adapt=off"]).is_refused("only root and the user");
        run("label").arg("mine").is_refused("only root and the user");
        run("trim").is_refused("not permitted");
        run("status").succeeds();
    }
    mount.unmount();
}

#[test]
fn a_user_namespaces_root_has_its_rights_over_its_own_files_and_no_others() {
    needs!(Root, Program("nsenter"), Program("python3"));
    let image = Image::new("16M");
    let (mount, container) = (image.mount(), Container::with_own_users());
    for (name, gid, kept) in [("own", FIRST_ID + 101, 0o2000), ("foreign", 101, 0)] {
        let path = mount.join(name);
        fs::write(&path, "").and(chown(&path, Some(FIRST_ID), Some(gid))).unwrap();
        chmod(&path, 0o2755);
        container.set_acl(&path);
        assert_eq!(mode(&path) & 0o2000, kept, "{name}");
    }
    let program = mount.join("program");
    fs::write(&program, "").and(chown(&program, Some(FIRST_ID + 5), Some(FIRST_ID + 5))).unwrap();
    chmod(&program, 0o4755);
    container.as_root("chown").arg("6:6").arg(&program).succeeds();
    assert_eq!((stat(&program).uid(), mode(&program)), (FIRST_ID + 6, 0o755));
}

#[test]
fn an_idmapped_mount_shifts_owners_both_ways() {
    needs!(Root, Program("nsenter"), Program("python3"));
    let image = Image::new("16M");
    let (mount, container, shifted) = (image.mount(), Container::with_own_users(), Scratch::default());
    fs::create_dir(mount.join("journal")).and(chown(mount.join("journal"), None, Some(101))).unwrap();
    fs::write(mount.join("program"), "").unwrap();
    chmod(mount.join("journal"), 0o2755);
    chmod(mount.join("program"), 0o4755);
    let tree = rustix::mount::open_tree(
        CWD,
        &*mount,
        OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC,
    )
    .unwrap();
    let users = File::open(container.file("ns/user")).unwrap();
    let attributes = [libc::MOUNT_ATTR_IDMAP, 0, 0, users.as_raw_fd() as u64];
    // SAFETY: the descriptor is open, and the string and the structure outlive the call.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            tree.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            &attributes,
            32usize,
        )
    };
    if result != 0 {
        return assert!(!kernel_is_at_least([6, 12]));
    }
    rustix::mount::move_mount(tree, "", CWD, &*shifted, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).unwrap();
    assert_eq!(stat(shifted.join("journal")).gid(), FIRST_ID + 101);
    container.as_root("touch").arg(shifted.join("new")).succeeds();
    container.as_root("chown").arg("6:6").arg(shifted.join("program")).succeeds();
    container.set_acl(&shifted.join("journal"));
    let described =
        ["new", "program", "journal"].map(|name| (stat(mount.join(name)).uid(), mode(mount.join(name)) >> 9));
    assert_eq!(described, [(0, 0), (6, 0), (0, 2)]);
}

fn overlay(root: &Path) -> Scratch {
    let (merged, [lower, upper, work]) =
        (Scratch::default(), ["lower", "upper", "work"].map(|it| root.join(it)));
    [&lower, &upper, &work].iter().for_each(|layer| fs::create_dir(layer).unwrap());
    let layers =
        format!("lowerdir={},upperdir={},workdir={}", lower.display(), upper.display(), work.display());
    let layers = std::ffi::CString::new(layers).unwrap();
    rustix::mount::mount("overlay", &*merged, "overlay", MountFlags::empty(), layers.as_c_str()).unwrap();
    merged
}

#[test]
fn an_overlay_that_goes_read_only_leaves_the_filesystem_below_as_it_is() {
    needs!(LoopDevices);
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let image = device.formatted();
    let mount = image.mount();
    let (merged, nameless) = (overlay(&mount), open(mount.join("scratch")));
    nameless.write_all_at(&noise(1, MIB), 0).and(fs::remove_file(mount.join("scratch"))).unwrap();
    mount_remount(&*merged, MountFlags::RDONLY, "").unwrap();
    annealfs("optimize").arg(&*mount).succeeds();
    fs::write(mount.join("other"), "").unwrap();
    uncache(&nameless);
    assert!(read_at(&nameless, 0, MIB) == noise(1, MIB));
    rustix::mount::unmount(&*merged, UnmountFlags::empty()).unwrap();
    drop(nameless);
    finish(&image, mount);
}

#[test]
fn a_strangers_change_through_an_overlay_clears_setuid() {
    needs!(Root);
    let image = Image::new("16M");
    let mount = image.mount();
    let merged = overlay(&mount);
    let changes: [fn(&File); 3] = [
        |file| file.write_all_at(b"x", 0).unwrap(),
        |file| file.set_len(1).unwrap(),
        |file| fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 9).unwrap(),
    ];
    let left = changes.map(|change| {
        fs::write(merged.join("program"), noise(1, 8192)).unwrap();
        chmod(merged.join("program"), 0o4777);
        as_user(NOBODY, || change(&File::options().write(true).open(merged.join("program")).unwrap()));
        mode(mount.join("upper/program"))
    });
    rustix::mount::unmount(&*merged, UnmountFlags::empty()).unwrap();
    assert_eq!(left, [0o777; 3]);
}

#[test]
fn a_device_that_is_mounted_into_a_container_is_released_when_that_ends() {
    needs!(LoopDevices, Program("unshare"));
    let backing = Image::absent();
    let device = Loop::new(&backing, "512");
    let (image, container) = (device.formatted(), Container::new(&["-mpf", "--mount-proc"]));
    let mut mount = helper("mount.annealfs");
    mount.args([&image.path, &image.mount_point]).args(["-N", &container.file("ns/mnt"), "-o"]);
    mount.arg(format!("log={}", image.scratch.join("log").display())).succeeds();
    assert!(!image.is_mounted());
    fs::write(format!("{}{}/file", container.file("root"), image.mount_point.display()), "kept").unwrap();
    drop(container);
    wait_until("the device is released", || claim(&device).is_ok());
    assert_holds(image.mount().join("file"), b"kept");
}
