//! A program of many small modules, which `cat` stands in for.

use crate::support::image::Image;
use crate::support::noise;
use crate::support::programs::{Outcome, annealfs};
use serde_json::Value;
use std::fs;
use std::path::Path;
use std::process::Command;

pub const MODULES: u64 = 100;
/// Each module lies among this many others that the program does not use.
const SPACING: u64 = 7;
pub const MODULE_BYTES: usize = 20_000;

pub fn module(number: u64) -> String {
    format!("part{}/module{number}", number % 10)
}

/// The modules that a start reads, in order.
pub fn used() -> impl Iterator<Item = u64> {
    (0..MODULES).map(|step| step * 37 % MODULES * SPACING)
}

pub fn content(number: u64, version: u64) -> Vec<u8> {
    noise(number << 8 | version, MODULE_BYTES)
}

pub fn install(root: &Path, version: u64) {
    (0..10).for_each(|part| fs::create_dir_all(root.join(format!("part{part}"))).unwrap());
    (0..MODULES * SPACING)
        .for_each(|number| fs::write(root.join(module(number)), content(number, version)).unwrap());
}

/// An image with the program in `app`.
pub fn installed() -> Image {
    let image = Image::formatted(&["--size", "256M", "--hot-size", "32M"]);
    let mount = image.mount_with("adapt=off");
    install(&mount.join("app"), 0);
    mount.unmount();
    image
}

pub fn command(root: &Path) -> Command {
    let mut command = Command::new("cat");
    command.args(used().map(|number| root.join("app").join(module(number))));
    command
}

#[track_caller]
pub fn start(root: &Path, expected: impl Fn(u64) -> Vec<u8>) {
    assert!(command(root).output().unwrap().stdout == used().flat_map(expected).collect::<Vec<u8>>());
}

/// An image that has seen one start, and then had one round.
pub fn trained(image: Image) -> Image {
    let mount = image.mount_with("adapt=on");
    start(&mount, |number| content(number, 0));
    mount.unmount();
    annealfs("optimize").arg(&image.path).succeeds();
    image
}

pub fn habits(target: &Path) -> Vec<Value> {
    let text = annealfs("habits").arg("--json").arg(target).succeeds();
    serde_json::from_str::<Value>(&text).unwrap()["habits"].as_array().unwrap().clone()
}

/// Asserts that a start takes every module from the hot area: the habit is laid down whole, and a
/// start gives the right bytes once the homes of its data are wiped.
#[track_caller]
pub fn assert_hot(image: &Image, expected: impl Fn(u64) -> Vec<u8>) {
    let bytes: u64 = used().map(|number| expected(number).len().next_multiple_of(4096) as u64).sum();
    let habit = habits(&image.path).into_iter().max_by_key(|habit| habit["hot_bytes"].as_u64()).unwrap();
    let hot = habit["hot_bytes"].as_u64().unwrap();
    assert!((bytes..bytes + bytes / 2).contains(&hot) && habit["bytes"] == hot, "{habit} for {bytes} bytes");

    let (mut disk, copy) = (fs::read(&image.path).unwrap(), Image::absent());
    let volume = annealfs::console::image::open(&image.path, false).unwrap().volume().clone();
    for run in volume.current_placement().hot.runs() {
        for piece in volume.locate(run.home) {
            let blocks = disk[piece.bytes().start as usize..piece.bytes().end as usize].chunks_mut(4096);
            blocks.filter(|block| &block[4..8] != b"TREE").for_each(|block| block.fill(0));
        }
    }
    fs::write(&copy.path, disk).unwrap();
    let mount = copy.mount_with("ro");
    start(&mount, expected);
    mount.unmount();
}
