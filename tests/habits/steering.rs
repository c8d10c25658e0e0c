//! `annealfs habits` and `annealfs learn`.

use crate::program::*;
use crate::support::programs::{Outcome, annealfs};
use std::fs;

#[test]
fn an_exported_habit_makes_the_first_start_on_another_volume_hot() {
    needs!();
    let (first, second) = (trained(installed()), installed());
    let file = first.scratch.join("cat.habits");
    annealfs("habits").arg("--export").args([&file, &first.path]).succeeds();
    let text = fs::read_to_string(&file).unwrap();
    assert!(text.contains(&format!("\nread 0-20480+ /app/{}\n", module(0))), "{text}");

    // As an editor on another system would save it.
    let saved: Vec<u8> = format!("\u{feff}{}", text.replace('\n', " \r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    fs::write(&file, saved).unwrap();
    annealfs("habits").arg("--import").args([&file, &second.path]).succeeds();
    assert_hot(&second, |number| content(number, 0));
    second.check();
}

#[test]
fn a_bad_file_is_refused_by_its_line_and_changes_nothing() {
    needs!();
    let image = trained(installed());
    let (file, before) = (image.scratch.join("bad"), habits(&image.path));
    fs::write(&file, "annealfs habits 1\nhabit good\nlook /app\nhabit bad\nread 0-1 /app/../../etc/passwd\n")
        .unwrap();
    annealfs("habits").arg("--import").args([&file, &image.path]).is_refused("line 5: a path may not hold");
    annealfs("habits").arg("--export").args([&image.path, &image.path]).is_refused("is the input");
    assert_eq!(habits(&image.path), before);
}

#[test]
fn a_forgotten_habit_gives_its_room_back() {
    needs!();
    let image = trained(installed());
    let mount = image.mount();
    annealfs("habits").args(["--forget", "dog"]).arg(&*mount).is_refused("there is no habit `dog`");
    annealfs("habits").args(["--forget", "cat"]).arg(&*mount).succeeds();
    assert!(habits(&mount).is_empty() && mount.status("hot_blocks") == 0);
}

#[test]
fn learning_sees_a_start_that_is_warm_and_exits_as_its_command_did() {
    needs!();
    let image = installed();
    let mount = image.mount_with("adapt=off");
    start(&mount, |number| content(number, 0));
    let learn = |name: &str, command: &[&str]| {
        let mut learn = annealfs("learn");
        learn
            .args(["--name", name])
            .arg(&*mount)
            .arg("--")
            .args(command)
            .args(crate::program::command(&mount).get_args());
        learn.output().unwrap().status.code()
    };
    assert_eq!(learn("the app", &["sh", "-c", "cat \"$@\"; exit 3", "sh"]), Some(3));
    assert_eq!(learn("absent", &["/no/such/program"]), Some(127));
    assert_eq!(learn("idle", &["true"]), Some(0));
    let [habit] = &habits(&mount)[..] else { panic!("not one habit") };
    assert!(habit["name"] == "the app" && habit["pinned"] == true, "{habit}");
    mount.unmount();
    assert_hot(&image, |number| content(number, 0));
}
