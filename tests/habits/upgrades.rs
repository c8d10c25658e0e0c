//! A habit outlives the files that it was learned from.

use crate::program::*;
use crate::support::programs::{Outcome, annealfs};
use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::Path;

/// Trains, upgrades with nothing started afterwards, and has one round.
fn survives(upgrade: impl FnOnce(&Path), expected: impl Fn(u64) -> Vec<u8>) {
    let image = trained(installed());
    let mount = image.mount_with("adapt=on");
    upgrade(&mount);
    annealfs("optimize").arg(&*mount).succeeds();
    mount.unmount();
    assert_hot(&image, expected);
    image.check();
}

#[test]
fn one_start_makes_a_habit_with_its_program_s_name() {
    needs!();
    let image = trained(installed());
    let [habit] = &habits(&image.path)[..] else { panic!("not one habit") };
    assert!(
        habit["name"] == "cat" && habit["starts"] == 1 && habit["files"].as_u64() >= Some(MODULES),
        "{habit}"
    );
    assert!(habit["after_ms"].as_f64().unwrap() < habit["before_ms"].as_f64().unwrap() / 2.0, "{habit}");
    assert_hot(&image, |number| content(number, 0));
}

#[test]
fn files_are_renamed_over() {
    needs!();
    let upgrade = |root: &Path| {
        for number in used() {
            fs::write(root.join("new"), content(number, 1)).unwrap();
            fs::rename(root.join("new"), root.join("app").join(module(number))).unwrap();
        }
    };
    survives(upgrade, |number| content(number, 1));
}

#[test]
fn files_are_rewritten_in_place_and_grow() {
    needs!();
    let longer = |number| content(number, 1).repeat(2);
    let upgrade = |root: &Path| {
        for number in used() {
            let mut file =
                fs::File::options().write(true).open(root.join("app").join(module(number))).unwrap();
            file.write_all(&longer(number)).unwrap();
        }
    };
    survives(upgrade, longer);
}

#[test]
fn the_tree_is_removed_gives_its_room_back_and_is_unpacked_rounds_later() {
    needs!();
    let upgrade = |root: &Path| {
        fs::remove_dir_all(root.join("app")).unwrap();
        (0..2).for_each(|_| drop(annealfs("optimize").arg(root).succeeds()));
        assert!(habits(root).iter().all(|habit| habit["hot_bytes"].as_u64() < Some(MODULE_BYTES as u64)));
        install(&root.join("app"), 1);
    };
    survives(upgrade, |number| content(number, 1));
}

#[test]
fn the_files_go_right_after_the_only_start() {
    needs!();
    let image = installed();
    let mount = image.mount_with("adapt=on");
    start(&mount, |number| content(number, 0));
    fs::remove_dir_all(mount.join("app")).unwrap();
    annealfs("optimize").arg(&*mount).succeeds();
    install(&mount.join("app"), 1);
    annealfs("optimize").arg(&*mount).succeeds();
    mount.unmount();
    assert_hot(&image, |number| content(number, 1));
}

#[test]
fn a_symlink_is_pointed_at_a_new_version() {
    needs!();
    for is_absolute in [false, true] {
        let image = installed();
        let target = |name: &str| if is_absolute { image.mount_point.join(name) } else { name.into() };
        let mount = image.mount_with("adapt=off");
        fs::rename(mount.join("app"), mount.join("1.0")).unwrap();
        symlink(target("1.0"), mount.join("app")).unwrap();
        mount.unmount();
        let mount = image.mount_with("adapt=on");
        start(&mount, |number| content(number, 0));
        install(&mount.join("2.0"), 1);
        fs::remove_file(mount.join("app")).and_then(|()| symlink(target("2.0"), mount.join("app"))).unwrap();
        annealfs("optimize").arg(&*mount).succeeds();
        let text = annealfs("habits").args(["--export", "-", "--name", "cat"]).arg(&*mount).succeeds();
        assert!(text.contains(&format!("+ /2.0/{}\n", module(0))) && !text.contains("1.0"), "{text}");
        assert!(habits(&mount)[0]["hot_bytes"].as_u64() > Some(MODULES * MODULE_BYTES as u64));
    }
}
