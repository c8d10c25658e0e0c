//! Files that lie far apart, and the habit of reading them.

use crate::calls::*;
use crate::support::image::Image;
use crate::support::programs::annealfs;
use crate::support::{MIB, noise, wait_until};
use rustix::fs::{FallocateFlags, fallocate};
use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Stdio};

/// More than a drive keeps in its own cache, where they would cost no seeks. One more makes a prime.
const FILES: u64 = 22;
const FILE_BYTES: usize = MIB / 8;

/// An image with the files in `habit/`. It has no hot area, so every gain takes exchanges.
pub fn scattered() -> Image {
    let image = Image::formatted(&["--size", "256M", "--hot-size", "0"]);
    let mount = image.mount_with("adapt=off");
    fs::create_dir(mount.join("habit")).unwrap();
    for number in 0..FILES {
        // Reserved space keeps the files apart, also from tidying, and leaves the image sparse.
        let file = open(mount.join(format!("habit/{number}")));
        fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 9 * MIB as u64).unwrap();
        std::io::Write::write_all(&mut &file, &noise(number, FILE_BYTES)).unwrap();
    }
    mount.unmount();
    image
}

/// Reads every file from the device and compares it, `times` over, in an order that `stride` sets.
pub fn practise(root: &Path, stride: u64, times: u64) {
    for number in (0..FILES * times).map(|step| step * stride % (FILES + 1)).filter(|&number| number < FILES)
    {
        let path = root.join(format!("habit/{number}"));
        uncache(&File::open(&path).unwrap());
        assert_holds(path, &noise(number, FILE_BYTES));
    }
}

pub fn verify(root: &Path) {
    practise(root, 1, 1);
}

/// Mounts a scattered image on a slow drive, and returns in the middle of a plan of exchanges.
pub fn mount_and_begin_exchanging(image: &Image) -> (crate::support::image::Mount, Child) {
    let mount = image.mount_with("interval=1h");
    practise(&mount, 5, 12);
    mount.unmount();
    let mount = image.mount_with("interval=1h,emulate=aviion-179,drive=modern");
    let mut command = annealfs("optimize");
    let mut optimize =
        command.arg("--force").arg(&*mount).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("an exchange is done", || mount.status("exchanges") != 0);
    assert!(optimize.try_wait().unwrap().is_none(), "the plan was too short to be interrupted");
    (mount, optimize)
}
