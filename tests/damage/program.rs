//! `fsck-annealfs` as a person or fsck(8) runs it.

use crate::raw::{self, open};
use crate::sample::{self, SHALLOW};
use crate::support::image::Image;
use crate::support::machine::{Need, has};
use crate::support::programs::program;
use rustix::process::{Pid, Signal, kill_process};
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::FromRawFd;
use std::process::{Command, Stdio};
use std::ptr::{null, null_mut};

/// An image in which the third block of `/large` is overwritten, and so is its hot copy.
fn damaged() -> Image {
    let (disk, image) = (sample::clean(SHALLOW), Image::absent());
    let filesystem = open(&disk, false).unwrap();
    let large = sample::extents(&filesystem, sample::find(&filesystem, "large"))[0].span;
    raw::erase(&disk, large.start + 2);
    raw::save(&disk, &image.path);
    image
}

fn fsck(image: &Image, flags: &[&str]) -> Command {
    let mut command = program("fsck-annealfs");
    command.args(flags).arg(&image.path).stdin(Stdio::null());
    command
}

/// The exit code, and all that was printed.
fn finish(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn exit_codes_are_those_of_fsck_and_a_check_writes_nothing() {
    let image = damaged();
    let before = std::fs::read(&image.path).unwrap();
    let (code, printed) = finish(&mut fsck(&image, &["-fn"]));
    assert!(
        code == 4 && printed.contains("/large = /odd/hard link: bytes 8192 to 12287 are gone"),
        "{printed}"
    );
    let unwritten =
        [(&["-n"][..], 0), (&["-fp"], 4), (&["-a", "-C"], 0), (&[], 8), (&["-ny"], 16), (&["-Z"], 16)];
    for (flags, code) in unwritten {
        assert_eq!(finish(&mut fsck(&image, flags)).0, code, "{flags:?}");
    }
    assert!(std::fs::read(&image.path).unwrap() == before);
    assert_eq!([0, 1].map(|_| finish(&mut fsck(&image, &["-fy"])).0), [1, 0]);
    if has(&[Need::Fuse]) {
        let mount = image.mount();
        assert_eq!(std::fs::read(mount.join("large")).unwrap()[8192..12288], [0; 4096]);
        let (code, printed) = finish(&mut fsck(&image, &["-fy"]));
        assert!(code == 8 && printed.contains("is mounted at"), "{printed}");
        mount.unmount();
    }
}

#[test]
fn known_damage_to_a_file_lets_a_machine_start_and_is_never_called_clean() {
    let image = damaged();
    assert_eq!(finish(crate::support::programs::annealfs("scrub").arg(&image.path)).0, 4);
    // From 4 on, systemd and the initramfs stop for a shell.
    for flag in ["-p", "-a", "-p"] {
        let (code, printed) = finish(&mut fsck(&image, &[flag]));
        assert!(code == 1 && printed.contains("/large") && !printed.contains("clean"), "{printed}");
    }
    assert_eq!(["-n", "-y", "-p"].map(|flag| finish(&mut fsck(&image, &[flag])).0), [4, 1, 0]);
}

#[test]
fn what_is_no_image_gets_one_line_and_is_left_alone() {
    let image = Image::absent();
    assert_eq!(finish(&mut fsck(&image, &["-y"])).0, 8);
    let bytes = crate::support::noise(1, 2 << 20);
    std::fs::write(&image.path, &bytes).unwrap();
    let (code, printed) = finish(&mut fsck(&image, &["-y"]));
    assert!(
        code == 8 && printed.lines().count() == 1 && printed.contains("not an annealfs image"),
        "{printed}"
    );
    assert!(std::fs::read(&image.path).unwrap() == bytes);
}

#[test]
fn a_closed_pipe_changes_neither_the_repair_nor_its_exit_code() {
    let (image, (reader, writer)) = (damaged(), std::io::pipe().unwrap());
    drop(reader);
    assert_eq!(finish(fsck(&image, &["-fy"]).stdout(writer)), (1, String::new()));
    image.check();
}

#[test]
fn progress_goes_to_the_descriptor_that_is_named() {
    let image = damaged();
    let printed = String::from_utf8(fsck(&image, &["-fn", "-C", "2"]).output().unwrap().stderr).unwrap();
    let stages: Vec<&str> = printed.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert!(stages.contains(&"1") && stages.contains(&"3"), "{printed}");
}

/// The keyboard's side and the program's.
fn terminal() -> (File, File) {
    let (mut keyboard, mut line) = (0, 0);
    // SAFETY: the call fills in two descriptors, which nothing else owns.
    unsafe {
        assert_eq!(libc::openpty(&mut keyboard, &mut line, null_mut(), null(), null()), 0);
        (File::from_raw_fd(keyboard), File::from_raw_fd(line))
    }
}

#[test]
fn without_a_flag_it_asks_and_only_yes_repairs() {
    let image = damaged();
    for (answer, code) in [(None, 32), (Some("n"), 4), (Some(""), 4), (Some("y"), 1)] {
        let (mut keyboard, line) = terminal();
        let mut child = fsck(&image, &["-f"]).stdin(line).stdout(Stdio::piped()).spawn().unwrap();
        let mut printed = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(printed.any(|line| line.unwrap().contains("[y/N]")));
        match answer {
            Some(answer) => writeln!(keyboard, "{answer}").unwrap(),
            None => kill_process(Pid::from_child(&child), Signal::INT).unwrap(),
        }
        assert_eq!(child.wait().unwrap().code(), Some(code), "{answer:?}");
    }
    image.check();
}
