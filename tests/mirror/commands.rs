//! A mirror as its owner uses it.

use crate::shell::script;
use crate::support::machine::Need::{self, *};

/// `both` appends to the mount and to the tree that it was filled from, and `alone` compares one disk with that.
const PRELUDE: &str = r#"
mkdir tree files; seq 99999 >tree/numbers; echo small >tree/small
trap 'umount -l files 2>/dev/null || true' EXIT
up() { annealfs mount "$1" files -o "log=log,${2:-}"; }
down() { annealfs umount files; }
both() { echo "$1" | tee -a tree/small >>files/small; }
alone() { up "$1" ro,degraded; diff -r tree files; down; }
states() { annealfs status --json "$1" | sed -n '/"disks"/,$p' | grep -o '"state": "[a-z_]*"' | cut -d'"' -f4 | xargs; }
"#;

#[track_caller]
fn run(needs: &[Need], steps: &str) {
    script(needs, &format!("{PRELUDE}{steps}"));
}

#[test]
fn a_mirror_is_made_mounted_by_either_disk_and_outlives_one() {
    let steps = r#"
        mkfs-annealfs --size 32M --from tree --mirror b.img a.img
        exits 1 'b.img) is missing' up a.img
        exits 1 'same disk' up a.img mirror=a.img
        exits 1 'degraded' up a.img mirror=gone.img
        up b.img mirror=a.img; both one
        exits 1 'in use' annealfs mount a.img tree -o degraded
        down; alone a.img; alone b.img
        up a.img degraded,mirror=gone.img; both two; [ "$(states files)" = 'whole missing' ]
        exits 1 'missing' annealfs health files
        down; up b.img mirror=a.img; diff -r tree files
        until [ "$(states files)" = 'whole whole' ]; do sleep 0.05; done
        down; alone b.img
    "#;
    run(&[Fuse], steps);
}

#[test]
fn after_a_split_brain_nothing_changes_until_the_owner_chooses() {
    let steps = r#"
        mkfs-annealfs --size 32M --from tree --mirror b.img a.img
        up a.img degraded; echo other >files/other; down
        up b.img degraded; both kept; down
        sha256sum a.img b.img >sums
        exits 1 'annealfs attach' up a.img mirror=b.img
        exits 1 'both written' up b.img mirror=a.img,degraded
        exits 8 'both written' fsck-annealfs -y a.img
        alone b.img; sha256sum -c sums
        exits 1 'use --force' annealfs attach b.img --mirror a.img
        annealfs attach b.img --mirror a.img --force; alone a.img
    "#;
    run(&[Fuse], steps);
}

#[test]
fn a_disk_is_replaced_without_unmounting() {
    let steps = r#"
        mkfs-annealfs --size 32M --from tree a.img; up a.img
        truncate -s 20M small.img; truncate -s 40M b.img c.img; mkfs-annealfs --size 32M used.img
        exits 1 'cannot shrink' annealfs attach files --mirror small.img
        exits 1 'use --force' annealfs attach files --mirror used.img
        exits 1 'own disk' annealfs attach files --mirror a.img --force
        exits 1 'only disk' annealfs detach files a.img
        annealfs attach files --mirror b.img; both one
        exits 1 'detach the disk' annealfs attach files --mirror c.img
        exits 1 'no disk of this mirror' annealfs detach files c.img
        annealfs detach files a.img; alone_then=$(cat tree/small); both two
        annealfs export a.img old; [ "$(cat old/small)" = "$alone_then" ]
        [ "$(annealfs identify a.img)" != "$(annealfs identify b.img)" ]
        annealfs attach files --mirror c.img; annealfs health files
        down; alone b.img; alone c.img; fsck-annealfs -fn c.img
        exits 1 'not the partner' up b.img mirror=a.img
    "#;
    run(&[Fuse], steps);
}

#[test]
fn a_disk_that_fails_under_a_mount_is_reported_and_replaced() {
    let steps = r#"
        mkfs-annealfs --size 32M --from tree --mirror b.img a.img; up a.img mirror=b.img
        truncate -s 0 b.img; both one; sync files/small; diff -r tree files
        [ "$(states files)" = 'whole failed' ]; exits 1 'has stopped working' annealfs health files
        exits 1 'only whole copy' annealfs detach files a.img
        truncate -s 32M b.img; annealfs attach files --mirror b.img
        down; alone b.img
    "#;
    run(&[Fuse], steps);
}

#[test]
fn the_tools_find_the_other_image_and_never_write_one_alone() {
    let steps = r#"
        mkfs-annealfs --size 32M --from tree --mirror b.img a.img
        annealfs resize b.img 48M; annealfs label a.img pair; annealfs trim a.img; annealfs optimize --force b.img
        for disk in a.img b.img; do exits 0 'LABEL=pair' annealfs identify $disk; [ $(stat -c %s $disk) = 50331648 ]; done
        for pair in a.img:12345 b.img:76543; do
            printf X | dd of=${pair%:*} bs=1 seek=$(grep -abx ${pair#*:} ${pair%:*} | cut -d: -f1) conv=notrunc
        done
        annealfs export a.img out; diff -r tree out
        exits 4 'b.img' fsck-annealfs -fn a.img
        exits 1 'mended' annealfs scrub a.img; fsck-annealfs -fn b.img

        mkdir copy; cp a.img copy; sha256sum b.img copy/a.img >sums
        exits 1 'is missing' annealfs label copy/a.img other
        exits 0 'is missing' fsck-annealfs -p copy/a.img
        annealfs export copy/a.img again; diff -r tree again; sha256sum -c sums
        annealfs detach copy/a.img missing; annealfs label copy/a.img other
    "#;
    run(&[], steps);
}

#[test]
fn a_file_that_both_disks_have_lost_lets_a_machine_start_and_is_never_called_clean() {
    let steps = r#"
        mkfs-annealfs --size 32M --from tree --mirror b.img a.img
        for disk in a.img b.img; do
            printf X | dd of=$disk bs=1 seek=$(grep -abx 12345 $disk | cut -d: -f1) conv=notrunc
        done
        exits 4 '/numbers' annealfs scrub a.img
        exits 1 '/numbers' fsck-annealfs -p b.img
        exits 4 '/numbers' fsck-annealfs -n a.img
    "#;
    run(&[], steps);
}

#[test]
fn detaching_first_mends_the_disk_that_stays() {
    let steps = r#"
        mkfs-annealfs --size 32M --from tree --mirror b.img a.img
        printf X | dd of=a.img bs=1 seek=$(grep -abx 12345 a.img | cut -d: -f1) conv=notrunc
        annealfs detach a.img b.img; rm b.img
        annealfs export a.img out; diff -r tree out
    "#;
    run(&[], steps);
}

#[test]
fn root_finds_the_other_device_by_what_it_holds_and_passes_over_an_old_clone() {
    let steps = r#"
        mkfs-annealfs --size 32M --from tree --mirror b.img a.img; cp b.img clone.img
        set -- $(for image in a b clone; do losetup --find --show $image.img; done)
        trap "umount -l files 2>/dev/null || true; losetup -d $*" EXIT
        # The search sees only these.
        mount -t tmpfs none /sys/class/block
        for device; do ln -s /sys/block/${device#/dev/} /sys/class/block; done
        exits 1 'are clones' up $1
        up $1 mirror=$2; both one; umount files
        ln -s $1 link; rm /sys/class/block/*; up link; umount files
        for device; do ln -s /sys/block/${device#/dev/} /sys/class/block; done
        up a.img mirror=b.img; down
        up $2; both two; [ "$(states files)" = 'whole whole' ]
        exits 1 'in use' mkfs-annealfs --force $1
        umount files; fsck-annealfs -fn $1
        exits 1 'different times' up $3 degraded
    "#;
    run(&[Fuse, LoopDevices], steps);
}
