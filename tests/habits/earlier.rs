//! What the release of format 2 has learned. It made `images/v2-habit.img.gz` from 280 modules, saw `cat` read
//! every seventh, and had one round. It then exported `images/v2-habit.habits`.

use crate::program::habits;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs};
use flate2::read::GzDecoder;
use serde_json::Value;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

const USED: u64 = 40;
const MODULE_BLOCKS: u64 = 5;

fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("images").join(name)
}

fn unpacked() -> Image {
    let (image, packed) = (Image::absent(), File::open(stored("v2-habit.img.gz")).unwrap());
    std::io::copy(&mut GzDecoder::new(packed), &mut File::create(&image.path).unwrap()).unwrap();
    image
}

fn start(root: &Path) {
    let used = || (0..USED).map(|step| step * 17 % USED * 7);
    let output = Command::new("cat").args(used().map(|number| root.join(format!("app/{number}")))).output();
    let expected: String = used().map(|number| format!("{number:9}\n").repeat(2000)).collect();
    assert!(output.unwrap().stdout == expected.as_bytes());
}

fn only_habit(target: &Path) -> Value {
    let [habit] = &habits(target)[..] else { panic!("not one habit: {:?}", habits(target)) };
    assert!(
        habit["name"] == "cat" && habit["hot_bytes"].as_u64() >= Some(USED * MODULE_BLOCKS * 4096),
        "{habit}"
    );
    habit.clone()
}

#[test]
fn a_habit_and_its_copies_outlast_the_upgrade_and_the_next_start_is_that_habits() {
    needs!();
    let image = unpacked();
    let before = only_habit(&image.path);
    let mount = image.mount_with("adapt=on");
    assert_eq!(only_habit(&mount), before);
    start(&mount);
    annealfs("optimize").arg(&*mount).succeeds();
    mount.unmount();
    assert_eq!([&before["starts"], &only_habit(&image.path)["starts"]], [1, 2]);
    let volume = annealfs::console::image::open(&image.path, false).unwrap().volume().clone();
    assert_eq!(volume.superblock().version.get(), annealfs::volume::FORMAT_VERSION);
    drop(volume);
    image.check();
}

#[test]
fn a_habit_that_it_exported_is_imported() {
    let image = unpacked();
    annealfs("habits").args(["--forget", "cat"]).arg(&image.path).succeeds();
    assert!(habits(&image.path).is_empty());
    annealfs("habits").arg("--import").args([&stored("v2-habit.habits"), &image.path]).succeeds();
    assert_eq!(only_habit(&image.path)["pinned"], true);
}
