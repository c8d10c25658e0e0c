//! What mkfs makes, and what it refuses.

use crate::shell::script;
use crate::support::machine::Need::*;

#[test]
fn a_new_image_is_private_and_sparse() {
    script(
        &[],
        r#"
        exits 0 0f8e2c1a-5b7d-4e39-9a64-c2d1f03b7e58 \
            mkfs-annealfs --size 1T -L archive -U 0f8e2c1a5b7d4e399a64c2d1f03b7e58 disk.img
        [ "$(stat -c '%a %s' disk.img)" = "600 $((1 << 40))" ]
        [ "$(du -k disk.img | cut -f 1)" -lt 1024 ]
        fsck-annealfs -fn disk.img
        exits 1 'has that UUID' mkfs-annealfs -f -U 0f8e2c1a5b7d4e399a64c2d1f03b7e58 disk.img
    "#,
    );
}

#[test]
fn a_bad_option_or_a_dry_run_makes_nothing() {
    script(
        &[],
        r#"
        exits 1 'give --size' mkfs-annealfs disk.img
        exits 1 '16 MiB to 64 TiB' mkfs-annealfs --size 1M disk.img
        exits 1 'cylinder size' mkfs-annealfs --size 64M --cylinder-size 5000 disk.img
        exits 1 'hot area' mkfs-annealfs --size 64M --hot-size 60M disk.img
        exits 1 'label' mkfs-annealfs --size 64M -L "$(seq 100)" disk.img
        exits 1 'absent' mkfs-annealfs --size 64M --from absent disk.img
        exits 0 'Would make' mkfs-annealfs -n --size 64M disk.img
        [ ! -e disk.img ]
        mkfs-annealfs --size 16M disk.img
        cp disk.img before
        exits 1 'holds an annealfs filesystem' mkfs-annealfs --size 32M disk.img
        exits 1 'cylinder size' mkfs-annealfs -f --size 32M --cylinder-size 1 disk.img
        mkfs-annealfs -nf --size 32M disk.img
        cmp disk.img before
    "#,
    );
}

#[test]
fn size_empties_an_existing_file_only_when_forced() {
    script(
        &[],
        r#"
        seq -f 'secret %g' 300000 | cat <(head -c 1M /dev/zero) - >disk.img
        exits 1 'holds data' mkfs-annealfs --size 32M disk.img
        mkfs-annealfs -F --size 32M disk.img
        exits 1 '' grep -q secret disk.img
        [ "$(stat -c '%a %s' disk.img)" = "600 $((32 << 20))" ]
        touch empty.img
        mkfs-annealfs empty.img 20480
        [ "$(stat -c %s empty.img)" = $((20 << 20)) ]
    "#,
    );
}

#[test]
fn the_first_mib_is_left_alone() {
    script(
        &[Program("wipefs")],
        r#"
        seq 200000 >loader; truncate -s 1M loader
        cp loader disk.img; truncate -s 32M disk.img
        mkfs-annealfs disk.img
        mkfs-annealfs --force --size 64M disk.img
        annealfs resize disk.img 128M
        annealfs trim disk.img
        cmp -n 1M loader disk.img
    "#,
    );
}

#[test]
fn other_signatures_are_named_and_only_they_are_wiped() {
    script(
        &[Program("wipefs"), Program("mkfs.ext4"), Program("mkswap")],
        r#"
        truncate -s 32M ext4 swap dos
        mkfs.ext4 -q ext4
        mkswap swap
        printf '\x00\x20\x21\x00\x83\x00\x00\x01\x00\x08\x00\x00\x00\x10\x00\x00' | dd of=dos bs=1 seek=446 conv=notrunc
        printf '\x55\xaa' | dd of=dos bs=1 seek=510 conv=notrunc
        exits 1 'a partition table' mkfs-annealfs dos
        for kind in ext4 swap dos; do
            cp $kind before
            exits 1 "of type $kind; use --force" mkfs-annealfs $kind
            cmp $kind before
            mkfs-annealfs --force $kind
            [ -z "$(wipefs $kind)" ]
            [ "$(cmp -l -n 1M $kind before | wc -l)" -le 10 ]
        done
    "#,
    );
}

#[test]
fn a_mounted_image_is_refused_by_every_tool() {
    script(
        &[Fuse],
        r#"
        mkfs-annealfs --size 32M disk.img; mkdir files
        annealfs mount disk.img files -o log=log
        exits 1 'is mounted at' mkfs-annealfs --force --size 16M disk.img
        exits 1 'is mounted at' annealfs resize disk.img 64M
        exits 1 'is mounted at' annealfs export disk.img out
        annealfs umount files
        [ "$(stat -c %s disk.img)" = $((32 << 20)) ]
    "#,
    );
}

#[test]
fn a_tree_that_does_not_fit_leaves_no_image() {
    script(
        &[],
        r#"
        mkdir tree
        head -c 20M /dev/zero >tree/large
        exits 1 'does not fit: it holds 20.00 MiB' mkfs-annealfs --size 16M --from tree disk.img
        # This much passes the first estimate, which leaves out the journal.
        truncate -s 13M tree/large
        exits 1 'does not fit; give a larger --size: tree/large' mkfs-annealfs --size 16M --from tree disk.img
        [ ! -e disk.img ]
        truncate -s 16M disk.img
        exits 1 'disk.img is incomplete' mkfs-annealfs --from tree disk.img
        fsck-annealfs -fn disk.img
    "#,
    );
}

#[test]
fn an_image_inside_its_source_is_left_out() {
    script(
        &[],
        r#"
        echo text >file
        exits 0 'the image itself' mkfs-annealfs --size 16M --from . disk.img
        annealfs export disk.img out
        [ "$(ls -A out)" = file ]
    "#,
    );
}

/// The names that `-v` prints fill a pipe, which holds the copy until the signal has come.
#[test]
fn an_interrupted_copy_leaves_no_image() {
    script(
        &[],
        r#"
        mkdir tree; (cd tree; seq -f '%0200g' 2000 | xargs touch)
        mkfifo names
        mkfs-annealfs -v --size 64M --from tree disk.img 2>names &
        exec 3<names
        read -r first <&3
        kill -INT $!
        [[ $(tail -n 1 <&3) == *'interrupted; disk.img was not made' ]]
        [ ! -e disk.img ]
    "#,
    );
}
