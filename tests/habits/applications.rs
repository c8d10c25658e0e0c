//! A habit belongs to an application and its user, not to a process.

use crate::program::*;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

/// Reads its first module itself, writes, and has the others read by three children.
const SCRIPT: &str = "#!/bin/sh
read -r line <\"$1\"; echo started >log; sync log
(head -qc 1M $(echo \"$@\" | cut -d' ' -f2-30); true)
sh -c 'cat \"$@\"; true' sh $(echo \"$@\" | cut -d' ' -f31-60)
cksum $(echo \"$@\" | cut -d' ' -f61-)
true
";

fn script(image: &Image, name: &str, content: &str) -> std::path::PathBuf {
    let (text, path) = (image.scratch.join("text"), image.scratch.join(name));
    fs::write(&text, content).unwrap();
    // Were it written from here, another test's child could still have it open.
    Command::new("install").args([&text, &path]).succeeds();
    path
}

fn run(image: &Image, mut command: Command) {
    let mount = image.mount_with("adapt=on");
    let modules = crate::program::command(&mount);
    assert!(
        command
            .args(modules.get_args())
            .current_dir(&*mount)
            .stdout(Stdio::null())
            .status()
            .unwrap()
            .success()
    );
    mount.unmount();
}

/// Each habit's name and starts.
fn rows(image: &Path) -> Vec<String> {
    habits(image).iter().map(|it| format!("{} {}", it["name"].as_str().unwrap(), it["starts"])).collect()
}

#[test]
fn an_application_of_many_processes_has_one_habit_that_counts_its_starts() {
    needs!();
    let image = installed();
    let suite = script(&image, "suite", SCRIPT);
    for starts in 1..=3 {
        run(&image, Command::new(&suite));
        annealfs("optimize").arg(&image.path).succeeds();
        assert_eq!(rows(&image.path), [format!("suite {starts}")]);
        if starts == 1 {
            assert_hot(&image, |number| content(number, 0));
        }
    }
}

#[test]
fn a_shell_that_has_become_an_application_owns_its_children() {
    needs!();
    // In the second, the script itself reads nothing.
    for text in [SCRIPT.to_owned(), SCRIPT.replace("read -r", "# ")] {
        let image = installed();
        let suite = script(&image, "suite", &text);
        for starts in 1..=2 {
            let mut shell = Command::new("sh");
            shell.args(["-c", r#"read -r line <"$2"; exec "$0" "$@""#]).arg(&suite);
            run(&image, shell);
            annealfs("optimize").arg(&image.path).succeeds();
            assert_eq!(rows(&image.path), [format!("suite {starts}")]);
        }
    }
}

#[test]
fn all_that_an_init_starts_is_the_boot() {
    needs!(Root);
    let image = installed();
    let mut container = Command::new("unshare");
    container.args(["--pid", "--fork"]).arg(script(&image, "init", SCRIPT));
    run(&image, container);
    assert_eq!(rows(&image.path), ["boot 1"]);
}

#[test]
fn each_user_has_habits_of_their_own() {
    needs!(Root);
    let image = installed();
    fs::set_permissions(&**image.scratch, fs::Permissions::from_mode(0o755)).unwrap();
    for user in [1000, 1001, 1000] {
        let mut cat = Command::new("cat");
        cat.uid(user);
        run(&image, cat);
    }
    assert_eq!(rows(&image.path), ["cat 2", "cat-2 1"]);
    assert_eq!(habits(&image.path).iter().map(|it| it["user"].clone()).collect::<Vec<_>>(), [1000, 1001]);
}

#[test]
fn a_find_a_backup_and_a_running_program_s_one_pass_lay_nothing_down() {
    needs!();
    let image = installed();
    for command in [&["find", ".", "-size", "+1"][..], &["sh", "-c", "tar c . | cksum"], &[]] {
        let mount = image.mount_with("adapt=on");
        match command {
            [program, arguments @ ..] => {
                drop(Command::new(program).args(arguments).current_dir(&*mount).succeeds())
            }
            [] => used().for_each(|number| drop(fs::read(mount.join("app").join(module(number))).unwrap())),
        }
        annealfs("optimize").arg(&*mount).succeeds();
        assert!(habits(&mount).is_empty() && mount.status("hot_blocks") == 0, "{command:?}");
        mount.unmount();
    }
}

#[test]
fn a_start_on_a_read_only_mount_is_kept_once_that_is_made_writable() {
    needs!(Root);
    let image = installed();
    let mount = image.mount_with("adapt=on,ro");
    start(&mount, |number| content(number, 0));
    image.mount_command("remount,rw,adapt=on").succeeds();
    mount.unmount();
    assert_eq!(rows(&image.path), ["cat 1"]);
}
