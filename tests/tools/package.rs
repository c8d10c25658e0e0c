//! The Debian package.

use crate::shell::script;
use crate::support::machine::Need::Program;

#[test]
fn the_package_holds_programs_helpers_manuals_and_completions() {
    let build = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/build-deb");
    let steps = r#"
        package=$("$build" "$(dirname "$(command -v annealfs)")" .)
        [[ $(dpkg-deb --field $package Depends) == 'fuse3, libc6'* ]]
        dpkg-deb --extract $package root
        cd root/usr
        [ "$(readlink sbin/mount.annealfs)" = ../bin/annealfs ]
        sbin/mkfs.annealfs --size 16M disk.img
        sbin/fsck.annealfs -fn disk.img
        exits 0 'Grow an unmounted image' zcat share/man/man1/annealfs-resize.1.gz
        exits 0 'interval=DURATION' zcat share/man/man8/mount.annealfs.8.gz
        grep -q -e --hot-size share/bash-completion/completions/mkfs-annealfs*
        grep -q "'/usr/bin/annealfs' identify" lib/udev/rules.d/65-annealfs.rules
        grep -q "'/usr/bin/annealfs' monitor --scrub all" lib/systemd/system/annealfs-scrub.service
        grep -q OnCalendar lib/systemd/system/timers.target.wants/annealfs-scrub.timer
        for script in share/initramfs-tools/hooks/annealfs lib/systemd/system-*/annealfs lib/annealfs/{activate,fsck/*}; do
            [ -x $script ]; sh -n $script
        done
        exits 1 '' grep -rIE "@(BIN|LIB)@|/debian/annealfs/" lib share/initramfs-tools
        for verb in habits learn monitor scrub; do
            ls share/man/man1/annealfs-$verb.1.gz
            grep -q $verb share/bash-completion/completions/annealfs*
        done
        ls share/zsh/vendor-completions/_fsck-annealfs share/fish/vendor_completions.d/annealfs.fish
    "#;
    script(&[Program("dpkg-shlibdeps"), Program("strip")], &format!("build='{build}'{steps}"));
}
