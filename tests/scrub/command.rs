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
