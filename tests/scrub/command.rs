//! `annealfs scrub`, as a user runs it.

use crate::support::image::Image;
use crate::support::machine::{Need, has, isolate};
use crate::support::noise;
use crate::support::programs::{Outcome, annealfs};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

fn scrub(target: &Path) -> (i32, String) {
    let output = annealfs("scrub").arg(target).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// Damages the first block of the image that `is_wanted`.
fn garble(image: &Image, is_wanted: impl Fn(&[u8]) -> bool) {
    let at = fs::read(&image.path).unwrap().chunks(4096).position(is_wanted).unwrap();
    let file = File::options().write(true).open(&image.path).unwrap();
    file.write_all_at(b"damage", at as u64 * 4096 + 100).and_then(|()| file.sync_all()).unwrap();
}

#[test]
fn a_mount_and_an_image_give_fscks_exit_codes_and_status_remembers() {
    isolate();
    if !has(&[Need::Fuse]) {
        return;
    }
    let (image, data) = (Image::new("32M"), noise(1, 50_000));
    let mount = image.mount();
    fs::write(mount.join("precious"), &data).unwrap();
    assert!(matches!(scrub(&mount), (0, said) if said.contains("no damage")));
    garble(&image, |block| &block[4..8] == b"TREE");
    garble(&image, |block| block.starts_with(b"ANNEALFS"));
    let (code, said) = scrub(&mount);
    assert!(code == 1 && said.contains("2 mended, 0 left"), "{code}: {said}");
    assert_eq!(mount.status("last_scrub")["mended"], 2);
    mount.unmount();
    image.check();
    // Opening an image mends a record by itself, which still counts.
    File::options().write(true).open(&image.path).unwrap().write_all_at(b"damage", 257 * 4096).unwrap();
    assert!(matches!(scrub(&image.path), (1, said) if said.contains("cylinder map")));

    garble(&image, |block| *block == data[8192..12_288]);
    let (code, said) = scrub(&image.path);
    assert!(code == 4 && said.contains("/precious: the block at byte 8192"), "{code}: {said}");
    assert!(annealfs("status").arg(&image.path).succeeds().contains("0 mended, 1 left"));
    let mount = image.mount_with("ro");
    assert_eq!(scrub(&mount).0, 4);
    mount.unmount();
    assert_eq!((scrub(&image.scratch.join("log")).0, scrub(&image.scratch.join("absent")).0), (8, 8));
}

fn health(target: &Path, options: &[&str]) -> (i32, serde_json::Value) {
    let output = annealfs("health").arg("--json").args(options).arg(target).output().unwrap();
    (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

#[test]
fn health_names_a_damaged_file_until_it_is_restored_and_leads_status() {
    isolate();
    if !has(&[Need::Fuse]) {
        return;
    }
    let (image, data) = (Image::new("32M"), noise(1, 50_000));
    let mount = image.mount();
    fs::write(mount.join("precious"), &data).unwrap();
    assert!(matches!(health(&mount, &[]), (0, said) if said["healthy"] == true));
    mount.unmount();
    garble(&image, |block| *block == data[8192..12_288]);
    let mount = image.mount();
    assert!(fs::read(mount.join("precious")).is_err());
    let status = annealfs("status").arg(&*mount).succeeds();
    assert!(status.starts_with("Health:      1 file is damaged; "), "{status}");
    let said = annealfs("scrub").arg("--json").arg(&*mount).output().unwrap().stdout;
    let said: serde_json::Value = serde_json::from_slice(&said).unwrap();
    assert!(said["unmended"] == 1 && said["findings"][0]["subject"] == "/precious", "{said}");
    assert!(image.log().contains("scrub: /precious: "));
    mount.unmount();

    let (code, said) = health(&image.path, &["--clear"]);
    assert!(code == 1 && said["damaged_files"] == serde_json::json!(["/precious"]), "{said}");
    assert_eq!(said["devices"][0]["path"], image.path.to_str().unwrap());
    let mount = image.mount();
    fs::write(mount.join("precious"), &data).unwrap();
    let (code, said) = health(&mount, &[]);
    assert!(code == 0 && said["devices"][0]["checksum_errors"].as_u64() >= Some(1), "{said}");
    mount.unmount();
    image.check();
}
