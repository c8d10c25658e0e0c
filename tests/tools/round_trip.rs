//! A tree goes in by `--from`, and is the same in a mount and after `export`.

use crate::shell::{Shell, script};
use crate::support::machine::{NOBODY, Need::*, as_user};

/// Makes `tree` as any user can, and `describe DIR`, which prints all that a copy must keep.
const TREE: &str = r#"
describe() (
    cd "$1"
    find . -printf '%p %y %m %U %G %T@ %l\n' ! -type d -printf '%p %n %s\n' | sort
    find . \( -type b -o -type c \) -exec stat -c '%n %t %T' {} + | sort
    find . -type f -size -9M -exec md5sum {} + | sort
    find . -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex
)
mkdir -p tree/{empty,shared/below,closed}
seq 400000 >tree/long; echo tiny >tree/tiny; touch tree/nothing tree/$'not \xff utf8\n' tree/shared/plain
seq 999 | dd of=tree/sparse bs=1M seek=3 status=none; truncate -s 8M tree/sparse
truncate -s 1T tree/hole
ln -s ../tiny tree/shared/symlink; ln -s /absent tree/dangling; mkfifo tree/fifo
seq 500 >tree/closed/first; ln tree/closed/first tree/shared/below/second; ln tree/dangling tree/dangling2
setfattr -n user.colour -v blue tree/tiny tree/shared tree
setfacl -m u:1234:r tree/tiny; setfacl -d -m g:99:rx tree/shared
chmod 444 tree/tiny; chmod 555 tree/closed; chmod 2775 tree/shared; chmod 4755 tree/long
touch -d '1950-01-02 03:04:05.123456789' tree/long tree/empty; touch -h -d 2200-01-01 tree/dangling
"#;

#[test]
fn root_keeps_owners_devices_and_all_the_rest() {
    let as_root = r#"
        mknod tree/null c 1 3; mknod tree/disk b 259 70000
        chown -h 12:34 tree/long tree/dangling tree/fifo tree/shared tree; chmod 6755 tree/long
        setfattr -h -n trusted.mark -v 1 tree/dangling tree/null
        mkfs-annealfs --size 32M --from tree disk.img
        fsck-annealfs -fn disk.img
        annealfs export disk.img out
        diff <(describe tree) <(describe out) >&2
        [ "$(du -ck out/{sparse,hole} | tail -n 1 | cut -f 1)" -lt 64 ]
        mkdir files; annealfs mount disk.img files -o log=log
        diff <(describe tree) <(describe files) >&2
        [ "$(ls -U files/shared | xargs)" = 'plain symlink below' ]
        annealfs umount files
    "#;
    script(&[Root, Fuse, Program("setfacl"), Program("getfattr")], &format!("{TREE}{as_root}"));
}

#[test]
fn an_ordinary_user_keeps_all_that_is_theirs() {
    let Some(shell) = Shell::needing(&[Program("setfacl"), Program("getfattr")]) else { return };
    let round_trip = r#"
        mkfs-annealfs --size 32M --from tree disk.img
        mkdir out; setfacl -d -m u:77:rwx out
        annealfs export disk.img out
        diff <(describe tree) <(describe out) >&2
        chmod u+w {tree,out}/closed
        chmod 0 tree/long
        exits 1 'tree/long: Permission denied' mkfs-annealfs --size 32M --from tree other.img
    "#;
    let run = || shell.run(&format!("{TREE}{round_trip}"));
    if rustix::process::geteuid().is_root() {
        as_user(NOBODY, run)
    } else {
        run()
    };
}

#[test]
fn an_ordinary_user_gets_the_files_of_others_without_setuid() {
    let Some(shell) = Shell::needing(&[Root]) else { return };
    shell.run(
        r#"
        mkdir -p tree/a tree/b; echo text >tree/a/program; chmod 4755 tree/a/program
        ln tree/a/program tree/b/again; chmod 0 tree/a; mknod tree/null c 1 3
        mkfs-annealfs --size 16M --from tree disk.img; chmod 644 disk.img
    "#,
    );
    as_user(NOBODY, || {
        shell.run(
            r#"
            exits 1 '/null: left out: cannot make this special file' annealfs export disk.img out
            [ "$(stat -c '%a %h' out/b/again) $(stat -c %a out/a) $(cat out/b/again)" = '755 2 0 text' ]
        "#,
        )
    });
}

#[test]
fn a_tree_deeper_than_any_path_needs_few_descriptors() {
    script(
        &[],
        r#"
        mkdir tree; echo deep >tree/top
        step=$(printf 'directory/%.0s' {1..200})
        (top=$PWD/tree/top; cd tree; for _ in 1 2 3; do mkdir -p $step; cd -P $step; done; ln "$top" bottom)
        (ulimit -n 32; mkfs-annealfs --size 16M --from tree disk.img; annealfs export disk.img out)
        [ "$(find out -name bottom -printf '%d %n %s')" = '601 2 5' ]
        rm -r tree out
    "#,
    );
}
