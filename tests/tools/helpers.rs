//! mkfs(8), fsck(8), mount(8) and fstab.

use crate::shell::script;
use crate::support::machine::Need::*;

/// Installs the helpers in an /sbin that only this test's mount namespace sees.
const INSTALL: &str = r#"
mkdir sbin files
cp -L /sbin/{mkfs,fsck,wipefs,losetup} sbin
mount --bind sbin /sbin
trap 'umount -l /sbin' EXIT
annealfs install-helpers --prefix .
truncate -s 32M disk.img
/sbin/mkfs -t annealfs -L system disk.img
"#;

#[test]
fn helpers_are_installed_twice_and_removed_without_touching_other_files() {
    script(
        &[],
        r#"
        annealfs install-helpers --prefix root; annealfs install-helpers --prefix root
        root/sbin/mkfs.annealfs --size 16M disk.img
        root/sbin/fsck.annealfs -n disk.img
        exits 0 'would be mounted' root/sbin/mount.annealfs disk.img . -fnsv -o rw,unheard-of
        annealfs install-helpers --prefix root --uninstall
        [ -z "$(find root ! -type d)" ]
        echo mine >root/sbin/mount.annealfs
        exits 1 'move it away' annealfs install-helpers --prefix root
        [ "$(cat root/sbin/*)" = mine ]
    "#,
    );
}

#[test]
fn mount_and_fsck_reach_the_helpers_under_both_type_names() {
    let steps = r#"
        for type in annealfs fuse.annealfs; do
            mount -f -t $type disk.img files
            exits 1 '' findmnt files
            mount -n -s -v -t $type -o log=log,noexec,unheard-of disk.img files
            [ "$(findmnt -no SOURCE,FSTYPE files | xargs)" = "$PWD/disk.img fuse.annealfs" ]
            [[ $(findmnt -no OPTIONS files) == *noexec* && $(df -T files) == *disk.img*annealfs* ]]
            echo $type >files/$type
            mount -o remount,ro,interval=1h files
            exits 1 'Read-only' touch files/new
            exits 32 'only at the next mount' mount -o remount,rw,cache=9M files
            mount -o remount,rw files
            [[ $(findmnt -no OPTIONS files) == rw,noexec,noatime,* ]]
            touch files/$type
            exits 32 'in use' mount -t $type -o log=log disk.img sbin
            umount files
            # The helper has waited for the daemon.
            [ -z "$(find /proc/[0-9]*/fd -lname "$PWD/disk.img" 2>/dev/null)" ]
            /sbin/fsck -t $type -a -C "$PWD/disk.img"
            /sbin/fsck -t $type "$PWD/disk.img" -- -fn
        done
        exits 1 'did you mean `interval`' mount -t annealfs -o intervall=1m disk.img files
        seq 9 >text
        exits 32 'not an annealfs image' mount -t annealfs -o log=log text files
        exits 8 'not an annealfs image' /sbin/fsck -t annealfs -n "$PWD/text"
        mount -r -t annealfs -o log=log disk.img files
        exits 1 'Read-only' touch files/new
        umount files
    "#;
    script(&[Root, Fuse, Program("fsck")], &format!("{INSTALL}{steps}"));
}

#[test]
fn a_line_in_fstab_is_checked_and_mounted() {
    let steps = r#"
        options=defaults,nofail,_netdev,user,x-systemd.automount,x-systemd.idle-timeout=1min,interval=1h
        echo "$PWD/disk.img $PWD/files annealfs $options,log=$PWD/log 0 2" >fstab
        # With nofail, fsck(8) passes over all but block devices.
        sed s/nofail,// fstab >checked
        exits 0 'disk.img: clean' env FSTAB_FILE=checked /sbin/fsck -A -T -a
        mount --fstab fstab -a
        mount --fstab fstab -a
        [[ $(findmnt -no OPTIONS files) == rw,nosuid,nodev,noexec,* && $(findmnt -n files | wc -l) == 1 ]]
        umount files
    "#;
    script(&[Root, Fuse, Program("fsck")], &format!("{INSTALL}{steps}"));
}

#[test]
fn a_block_device_is_mounted_and_remounted_under_every_type_name() {
    let steps = r#"
        device=$(losetup --find --show disk.img)
        trap 'umount -l /sbin; losetup --detach $device' EXIT
        for type in annealfs fuse.annealfs fuseblk.annealfs; do
            echo "$device $PWD/files $type defaults,log=$PWD/log 0 2" >fstab
            mount --fstab fstab -a
            mount --fstab fstab -a
            [ "$(findmnt -no FSTYPE files)" = fuseblk.annealfs ]
            mount -o remount,ro files
            exits 1 'Read-only' touch files/$type
            mount --fstab fstab -o remount,rw,nosymfollow files
            ln -s . files/$type
            exits 2 'levels of symbolic links' ls files/$type/
            umount files
        done
    "#;
    script(&[LoopDevices, Fuse, Program("fsck")], &format!("{INSTALL}{steps}"));
}

#[test]
fn the_udev_rule_gives_a_device_its_links_also_while_it_is_mounted() {
    let steps = r#"
        uuid=0f8e2c1a-5b7d-4e39-9a64-c2d1f03b7e58
        mkfs-annealfs -qf -U $uuid -L 'old games/é' disk.img
        device=$(losetup --find --show disk.img)
        trap 'umount -l /sbin; losetup --detach $device' EXIT
        mount -t annealfs -o log=log $device files
        # udevadm acts on what it finds, so it gets a /run and a /dev of its own.
        said=$(unshare -m bash -ec "
            mkdir dev; cp -a $device /dev/null dev; mount -t tmpfs none /run; mount --bind dev /dev
            mkdir -p /run/udev; cp -r lib/udev/rules.d /run/udev
            udevadm test /sys/block/${device##*/} 2>/dev/null")
        umount files
        [[ $said == *"/dev/disk/by-uuid/$uuid"* && $said == *'/dev/disk/by-label/old\x20games\x2fé'* ]]
        [[ $said == *ID_FS_TYPE=annealfs* ]]
        exits 1 'not an annealfs image' annealfs identify log
    "#;
    script(&[LoopDevices, Fuse, Program("fsck"), Program("udevadm")], &format!("{INSTALL}{steps}"));
}

#[test]
fn an_unmount_without_helpers_waits_until_udev_has_looked_at_the_released_device() {
    let steps = r#"
        mkfs-annealfs -q --size 16M disk.img
        device=$(losetup --find --show disk.img)
        trap 'losetup --detach $device' EXIT
        mkdir bin files
        printf '%s\n' '#!/bin/sh' "sleep 0.2; readlink /proc/\$PPID/fd/* >$PWD/open; echo \$1 >$PWD/asked" >bin/udevadm
        chmod +x bin/udevadm
        mount -t tmpfs none /run; mkdir /run/udev; touch /run/udev/control
        PATH=$PWD/bin:$PATH annealfs mount -o log=log $device files
        umount -i "$PWD/files"
        [ $(<asked) = settle ]
        grep -qx /dev/fuse open
        exits 1 '' grep -x $device open
    "#;
    script(&[LoopDevices, Fuse], steps);
}

#[test]
fn the_udev_rule_does_not_read_a_suspended_device_and_keeps_its_links() {
    let steps = r#"
        annealfs install-helpers --prefix .
        mkfs-annealfs -q --size 16M -L before disk.img
        device=$(losetup --find --show disk.img)
        trap 'losetup --detach $device' EXIT
        export device
        unshare -m bash -ec '
            mkdir dev; cp -a $device /dev/null dev; mount -t tmpfs none /run; mount --bind dev /dev
            mkdir -p /run/udev; cp -r lib/udev/rules.d /run/udev
            label() { udevadm test /sys/block/${device##*/} 2>/dev/null | grep -o "/dev/disk/by-label/[a-z]*"; }
            [ $(label) = /dev/disk/by-label/before ]
            mkfs-annealfs -qf -L after $device
            for flag in DM_SUSPENDED .DM_SUSPENDED DM_NOSCAN .DM_NOSCAN; do
                echo "ENV{$flag}=\"1\"" >/run/udev/rules.d/10-flag.rules
                [ $(label) = /dev/disk/by-label/before ]
            done
            rm /run/udev/rules.d/10-flag.rules
            [ $(label) = /dev/disk/by-label/after ]'
    "#;
    script(&[LoopDevices, Program("udevadm")], steps);
}

/// systemd names the device, for which fsck(8) finds no line by UUID and no type.
#[test]
fn the_check_at_boot_gives_each_disk_its_own_fsck() {
    let steps = r#"
        annealfs install-helpers --prefix 'a $b%'
        setting=$(sed -n "s/%%/%/; s/^Environment='\(.*\)'$/\1/p" a*/lib/systemd/system/systemd-fsck@.service.d/*)
        at_boot() { env "$setting" fsck -a -T -C0 "$PWD/$1" </dev/null; }
        mkfs-annealfs -q --size 16M disk.img
        exits 0 'disk.img: clean, 1 inodes' at_boot disk.img
        head -c 8M disk.img >short.img
        exits 8 'fsck-annealfs: ' at_boot short.img
        # It keeps a superblock of ours.
        mke2fs -qF -t ext2 -E nodiscard -L boot disk.img 512
        annealfs identify disk.img
        exits 0 'boot: clean' at_boot disk.img
        truncate -s 16M blank.img
        exits 8 'e2fsck' at_boot blank.img
    "#;
    script(&[Program("fsck"), Program("mke2fs"), Program("blkid")], steps);
}

#[test]
fn a_prefix_that_cannot_be_quoted_gets_nothing() {
    script(&[], r#"exits 1 'choose a plainer one' annealfs install-helpers --prefix "it's"; [ -z "$(ls)" ]"#);
}

#[test]
fn an_image_is_mounted_and_remounted_with_no_helper_of_ours() {
    let steps = r#"
        mkdir sbin files
        cp -L /sbin/mount.fuse "$(command -v annealfs)" sbin
        mount --bind sbin /sbin
        trap 'umount -l /sbin' EXIT
        mkfs-annealfs --size 16M disk.img
        mount -t fuse.annealfs -o log=log disk.img files
        mount -o remount,ro files
        exits 1 'read-only' annealfs optimize files
        mount -o remount,rw,adapt=off files
        touch files/new
        annealfs umount files
    "#;
    script(&[Root, Fuse, Program("mount.fuse")], steps);
}

#[test]
fn an_image_file_is_waited_for_through_a_loop_device() {
    let steps = r#"
        mount -t annealfs -o loop,log=log disk.img files
        [ "$(findmnt -no FSTYPE files)" = fuseblk.annealfs ]
        echo kept >files/new
        umount files
        annealfs export disk.img out
        grep -q kept out/new
    "#;
    script(&[LoopDevices, Fuse, Program("fsck")], &format!("{INSTALL}{steps}"));
}
