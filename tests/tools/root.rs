//! The daemon of the root filesystem, as far as it can be tried without a boot.

use crate::shell::script;
use crate::support::machine::Need::*;

#[test]
fn the_daemon_of_the_root_outlasts_its_program_signals_and_remounts() {
    let steps = r#"
        mkdir initramfs root
        cp "$(command -v annealfs)" initramfs
        mkfs-annealfs -q --size 32M disk.img
        exits 1 'not a device' annealfs mount-root disk.img root
        device=$(losetup --find --show disk.img)
        trap 'kill -KILL ${daemon-} 2>/dev/null || true; losetup --detach $device' EXIT
        initramfs/annealfs mount-root -o ro -o log=/dev/null,of_another_filesystem $device root
        daemon=$(pgrep -of "^@annealfs .*$device ")
        rm -r initramfs
        [[ $(findmnt -rno OPTIONS -S $device) == ro,* && $(findmnt -n -S $device | wc -l) == 1 ]]

        # Commands are handed to the daemon's version.
        annealfs mount -o remount,rw $device root
        exits 0 'initramfs/annealfs (deleted)' annealfs learn root -- sh -c 'readlink /proc/$PPID/exe'
        kill -TERM $daemon
        kill -STOP $daemon
        seq 99999 >root/file

        # As a shutdown does it.
        mount -i -o remount,ro root
        annealfs mount -o remount,ro $device root
        [ $(od -An -tu4 -N4 -j $((259 * 4096 + 44)) disk.img) = 0 ]
        cp disk.img copy.img
        annealfs export copy.img out
        seq 99999 | cmp - out/file
        umount -i root
    "#;
    script(&[LoopDevices, Fuse, Program("pgrep")], steps);
}
