//! The disk rearranges itself.

use crate::calls::*;
use crate::habit::{practise, scattered, verify};
use crate::support::programs::{Outcome, annealfs};
use crate::support::{MIB, wait_until};
use std::os::unix::fs::MetadataExt;

#[test]
fn a_habit_leads_to_exchanges_unasked() {
    needs!();
    let image = scattered();
    let stored = || stat(&image.path).blocks() as usize * 512;
    let (before, mount) = (stored(), image.mount_with("interval=2s"));
    practise(&mount, 5, 30);
    wait_until("cylinders are exchanged", || {
        mount.status("exchanges") != 0 && mount.status("working").is_null()
    });
    verify(&mount);
    verify(&remount(&image, mount));
    assert!(stored() < before + 16 * MIB, "the image grew from {before} to {}", stored());
}

#[test]
fn short_mounts_teach_an_unmounted_image() {
    needs!();
    let image = scattered();
    for _ in 0..12 {
        let mount = image.mount_with("interval=1h");
        practise(&mount, 5, 2);
        mount.unmount();
    }
    annealfs("optimize").arg(&image.path).succeeds();
    image.check();
    let mount = image.mount();
    assert_ne!(mount.status("exchanges"), 0);
    verify(&mount);
}

#[test]
fn with_adapt_off_nothing_is_logged() {
    needs!();
    let image = scattered();
    let mount = image.mount_with("adapt=off,interval=0.1s");
    practise(&mount, 5, 5);
    assert_eq!(annealfs("trace").arg(&*mount).succeeds(), "time,op,offset,size\n");
    assert_eq!(mount.status("rounds"), 0);
}
