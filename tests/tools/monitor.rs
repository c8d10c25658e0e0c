//! The monthly scrub, and being told of trouble.

use crate::shell::script;
use crate::support::machine::Need::*;

/// A volume at a mount point whose name is hard to pass on, and a sendmail and a hook that keep what they get.
const SETUP: &str = r#"
at=$'our\nphotos $(touch pwned)'
mkdir "$at" tree bin etc
printf '#!/bin/sh\n[ ! -e refuse ] && { echo "$@"; cat; } >>mail\n' >bin/sendmail
printf '#!/bin/sh\n{ echo "[$1]"; cat; } >>hooked\n' >bin/hook
chmod +x bin/*; PATH=$PWD/bin:$PATH
seq -f 'holiday %g' 9999 >tree/holiday.jpg
mkfs-annealfs -q --size 32M --from tree disk.img
monitor() { annealfs monitor --prefix "$PWD" "$@"; }
mails() { grep -c ^Subject: mail; }
"#;

#[test]
fn a_scrub_finds_rot_and_it_is_told_once_a_day_until_it_is_cleared() {
    let steps = r#"
        printf 'mail = "ann@localhost"\nhook = "%s"\n' "$PWD/bin/hook" >etc/annealfs.toml
        found=$(grep -abo -m 1 'holiday 5000' disk.img)
        printf rot | dd of=disk.img bs=1 seek=${found%%:*} conv=notrunc status=none
        annealfs mount -o log=log disk.img "$at"
        monitor --scrub missed
        [[ ! -e mail && ! -e hooked && ! -e run/motd.d/annealfs ]]

        # Mail that is refused is sent again.
        touch refuse
        exits 1 'cannot mail ann@localhost' monitor --scrub all
        rm refuse
        monitor; monitor
        [[ $(mails) == 1 && $(<mail) == '-i -- ann@localhost'*'our\nphotos'*'needs attention'*holiday.jpg* ]]
        [[ $(<hooked) == "[$PWD/$at]"*holiday.jpg* && ! -e pwned ]]
        [[ $(<run/motd.d/annealfs) == *'needs attention'* && $(<run/motd.d/annealfs) != *holiday* ]]
        touch -d '25 hours ago' run/annealfs/told/*
        monitor
        [ $(mails) = 2 ]

        rm "$at/holiday.jpg"
        annealfs health --clear "$at" || true
        monitor
        [[ $(mails) == 2 && ! -e run/motd.d/annealfs ]]
        annealfs umount "$at"
    "#;
    script(&[Root, Fuse], &format!("{SETUP}{steps}"));
}

#[test]
fn a_volume_that_was_away_gets_its_scrub_later_and_only_once() {
    let steps = r#"
        monitor --scrub all
        annealfs mount -o log=log disk.img "$at"
        mkdir second; mount --bind "$at" second
        [ "$(monitor --scrub missed | grep -c '\.$')" = 1 ]
        [ -z "$(monitor --scrub missed)" ]
        echo 'scrub = false' >etc/annealfs.toml
        [ -z "$(monitor --scrub all)" ]
        monitor --test
        [[ $(mails) == 1 && $(<mail) == '-i -- root'*'is well'* ]]
        umount second; annealfs umount "$at"
    "#;
    script(&[Root, Fuse], &format!("{SETUP}{steps}"));
}

#[test]
fn a_dead_daemon_is_told_of_even_with_wrong_settings() {
    let steps = r#"
        printf '\nmale = "ann"\n' >etc/annealfs.toml
        annealfs mount -f disk.img "$at" 2>log &
        until [ -e "$at/holiday.jpg" ]; do kill -0 $!; done
        kill -KILL $!; wait
        exits 1 'line 2: unknown field `male`' monitor
        [[ $(<mail) == '-i -- root'*'needs attention'*'daemon is gone'* ]]
        annealfs umount "$at"
    "#;
    script(&[Root, Fuse], &format!("{SETUP}{steps}"));
}
