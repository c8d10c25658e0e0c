//! Showing and changing the label and the UUID.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::programs::{Outcome, annealfs};
use std::fs;

#[test]
fn the_label_changes_mounted_or_not_and_the_uuid_only_unmounted() {
    needs!();
    let image = Image::formatted(&["--size", "16M", "--label", "first"]);
    let label = |target: &std::path::Path, arguments: &[&str]| {
        let mut command = annealfs("label");
        command.arg(target).args(arguments);
        command
    };
    let first = label(&image.path, &[]).succeeds();
    assert!(first.starts_with("label  first\nuuid   "));
    let mount = image.mount();
    fs::write(mount.join("file"), "kept").unwrap();
    assert_eq!(label(&mount, &["é\nb"]).succeeds(), first.replace("first", "é\\nb"));
    label(&mount, &[&"x".repeat(65)]).is_refused("longer than 64 bytes");
    label(&mount, &[&"x".repeat(300)]).is_refused("longer than 64 bytes");
    label(&image.path, &["--new-uuid"]).is_refused("unmount it");
    // It is durable at once.
    drop(mount);
    assert_eq!(label(&image.path, &[]).succeeds(), first.replace("first", "é\\nb"));
    let renewed = label(&image.path, &["first", "--new-uuid"]).succeeds();
    assert!(renewed.starts_with("label  first\nuuid   ") && renewed != first);
    image.check();
    let mount = image.mount_with("ro");
    label(&mount, &[""]).is_refused("Read-only");
    assert_eq!(label(&mount, &[]).succeeds(), renewed);
    assert_holds(mount.join("file"), b"kept");
}
