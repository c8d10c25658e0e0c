//! Block devices, and images that have a second name as a loop device.

use crate::shell::script;
use crate::support::machine::Need::*;

/// `attach ARGUMENTS…` sets `$device`, which goes when the script and its last user have.
const ATTACH: &str = r#"
attach() {
    device=$(losetup --find --show "$@")
    trap "umount -l files 2>/dev/null || true; losetup -d $device" EXIT
}
mkdir files
"#;

#[test]
fn devices_of_either_sector_size_are_filled_grown_and_exported() {
    for sector in [512, 4096] {
        let steps = r#"
            mkdir tree; seq 99999 >tree/file
            exits 1 'a device of only' mkfs-annealfs --size 1G $device
            mkfs-annealfs --size 20M --from tree $device
            exits 1 'a device of only' annealfs resize $device 1G
            exits 0 'has 64.00 MiB' annealfs resize $device max
            annealfs trim $device
            fsck-annealfs -fn $device
            annealfs export $device out; diff -r tree out
        "#;
        script(
            &[LoopDevices],
            &format!("{ATTACH} truncate -s 64M disk.img; attach -b {sector} disk.img {steps}"),
        );
    }
}

#[test]
fn an_image_and_its_loop_device_exclude_each_other() {
    let steps = r#"
        mkfs-annealfs --size 32M disk.img; attach disk.img; mkdir other
        for pair in "disk.img $device" "$device disk.img"; do
            set -- $pair
            annealfs mount $1 files -o log=log
            exits 1 'in use' mkfs-annealfs --force $2
            exits 1 'in use' annealfs mount $2 other -o log=log
            exits 8 'in use' fsck-annealfs -y $2
            umount files && fsck-annealfs -fy $2
        done
    "#;
    script(&[LoopDevices, Fuse], &format!("{ATTACH}{steps}"));
}

#[test]
fn an_image_that_the_kernel_has_mounted_is_never_formatted() {
    let steps = r#"
        truncate -s 32M disk.img; mkfs.ext4 -q disk.img; attach disk.img
        mount $device files
        exits 1 "in use by the system, as $device" mkfs-annealfs --force disk.img
        exits 1 'in use by the system' mkfs-annealfs --force $device
        umount files
        exits 1 'ext4' mkfs-annealfs $device
        mkfs-annealfs --force $device
        [ -z "$(wipefs $device)" ]
    "#;
    script(&[LoopDevices, Program("mkfs.ext4"), Program("wipefs")], &format!("{ATTACH}{steps}"));
}
