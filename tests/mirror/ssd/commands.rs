//! An SSD as its owner uses it.

use crate::shell::script;
use crate::support::machine::Need::Fuse;

/// `ssd` gives a figure from `status`, and `asleep` fails if its command reads or writes the disk.
const PRELUDE: &str = r#"
mkdir tree files; truncate -s 64M ssd.img
for part in $(seq 12); do mkdir tree/$part; for file in $(seq 20); do seq $part$file 1$part$file$file | head -c 9000 >tree/$part/$file || true; done; done
for film in 1 2 3; do head -c 12M /dev/urandom >tree/film$film; done
mkfs-annealfs --size 256M --from tree a.img
trap 'umount -l files 2>/dev/null || true' EXIT
up() { annealfs mount a.img files -o "log=log,adapt=on,${1:-}"; }
down() { annealfs umount files; }
json() { python3 -c "import json, sys; print(json.load(sys.stdin)$1)"; }
ssd() { annealfs status --json a.img | json "['ssd']['$1']"; }
state() { annealfs health --json a.img | json "['devices'][-1]['state']" || true; }
use() { annealfs status --json files | json "['disks'][0]['read_bytes']"; stat -c %y a.img; }
asleep() { before=$(use); "$@" >/dev/null; sleep 2; [ "$(use)" = "$before" ]; }
program() { cat $(for step in $(seq 60); do echo files/$((step * 5 % 12 + 1))/$((step * 7 % 19 + 1)); done); }
"#;

#[track_caller]
fn run(steps: &str) {
    script(&[Fuse], &format!("{PRELUDE}{steps}"));
}

#[test]
fn listing_and_a_learned_program_leave_the_disk_asleep_and_backups_leave_the_ssd_alone() {
    run(r#"
        annealfs attach a.img --ssd ssd.img
        up; program >/dev/null; annealfs optimize files; touch files/1/late; down
        up interval=0.2s; asleep eval 'program; ls -lR files'; [ $(ssd reads_served) = $(ssd reads) ]
        annealfs status files | grep 'SSD.*100%'; down
        written=$(ssd written_bytes)
        for day in 1 2 3; do
            up; [ $day = 1 ] || find files >/dev/null
            tar c files | wc -c; annealfs optimize files; down
        done
        [ $(ssd written_bytes) -lt $((written + 200000)) ]
    "#);
}

#[test]
fn the_start_of_a_film_gets_there_when_it_is_read_again_and_one_that_is_played_does_not() {
    run(r#"
        up; annealfs attach files --ssd ssd.img; down
        for day in 1 2; do
            [ $(ssd file_bytes) = 0 ]
            up; head -c 50000 files/film1 >/dev/null; cat files/film2 >/dev/null; annealfs optimize files; down
        done
        [ $(ssd file_bytes) -ge 50000 ]; [ $(ssd file_bytes) -lt 2000000 ]
        up; asleep head -c 50000 files/film1; cmp files/film1 tree/film1
        rm files/film1; annealfs optimize files; [ $(ssd file_bytes) = 0 ]; down
    "#);
}

#[test]
fn it_is_attached_behind_mkfs_s_refusals_given_a_budget_and_detached() {
    run(r#"
        truncate -s 1M tiny.img; mkfs-annealfs --size 32M other.img
        exits 1 'too small' annealfs attach a.img --ssd tiny.img
        exits 1 'own disk' annealfs attach a.img --ssd a.img
        exits 1 'use --force' annealfs attach a.img --ssd other.img
        annealfs attach a.img --ssd other.img --force; [ $(stat -c %a other.img) = 600 ]
        exits 1 'not an annealfs' annealfs status other.img
        exits 1 'SSD of an annealfs volume' mkfs-annealfs other.img
        up; exits 1 'detach that first' annealfs attach files --ssd ssd.img
        annealfs attach files --ssd other.img --budget 7M; down; [ $(ssd budget_bytes) = $((7 << 20)) ]
        up; exits 1 'not its SSD' annealfs detach files ssd.img
        annealfs detach files other.img; mkfs-annealfs other.img; annealfs health files
        annealfs attach files --ssd ssd.img; down; rm ssd.img
        annealfs detach a.img missing; annealfs health a.img
    "#);
}

#[test]
fn a_mirror_mounts_whatever_has_become_of_it_and_health_says_what() {
    run(r#"
        truncate -s 256M b.img; annealfs attach a.img --mirror b.img; annealfs attach a.img --ssd ssd.img
        change() { date +%N | tee -a tree/1/1 >>files/1/1; diff -r tree files; }
        up mirror=b.img; change; [ $(state) = ok ]; down
        fsck-annealfs -fp a.img; [ $(ssd times_emptied) = 0 ]
        mv ssd.img away.img; up mirror=b.img; change; [ $(state) = missing ]; exits 1 'nothing is lost' annealfs health files; down
        up mirror=b.img,ssd=away.img; change; [ $(state) = behind ]; annealfs optimize files; [ $(state) = ok ]; down
        mkfs-annealfs --size 32M c.img; truncate -s 16M others.img; annealfs attach c.img --ssd others.img; sha256sum others.img >sums
        up mirror=b.img,ssd=others.img; change; [ $(state) = foreign ]; annealfs scrub c.img; down; sha256sum -c sums
    "#);
}
