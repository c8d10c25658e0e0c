//! `annealfs install-helpers`.

use anyhow::{Context, Result, ensure};
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

/// Each helper and its program. The kernel, and so findmnt, calls the type `fuseblk.annealfs` on a block
/// device and `fuse.annealfs` otherwise.
const HELPERS: [(&str, &str); 9] = [
    ("mkfs.annealfs", "mkfs-annealfs"),
    ("fsck.annealfs", "fsck-annealfs"),
    ("fsck.fuse.annealfs", "fsck-annealfs"),
    ("fsck.fuseblk.annealfs", "fsck-annealfs"),
    ("mount.annealfs", "annealfs"),
    ("mount.fuse.annealfs", "annealfs"),
    ("mount.fuseblk.annealfs", "annealfs"),
    ("umount.fuse.annealfs", "annealfs"),
    ("umount.fuseblk.annealfs", "annealfs"),
];
/// It comes after the rules that run blkid, and before those of LVM and udisks that use their results.
const RULE_PATH: &str = "lib/udev/rules.d/65-annealfs.rules";
const RULE: &str = include_str!("../../packaging/annealfs.rules");

/// Link the programs where mkfs(8), fsck(8) and mount(8) look for them and add a udev rule, so that fstab works
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Make the links in DIR/sbin and the rule in DIR/lib/udev; mount(8) looks only in /sbin
    #[arg(long, value_name = "DIR", default_value = "/")]
    prefix: PathBuf,
    /// Remove them instead
    #[arg(long)]
    uninstall: bool,
}

/// Whether `link` is there. Anything but a link to a program of this name is not ours to touch.
fn is_installed(link: &Path, program: &str) -> Result<bool> {
    let exists = link.symlink_metadata().is_ok();
    let is_ours = link.read_link().is_ok_and(|target| target.ends_with(program));
    ensure!(is_ours || !exists, "{} is not a link to {program}; move it away first", link.display());
    Ok(exists)
}

pub fn run(options: &Options) -> Result<()> {
    let directory = options.prefix.join("sbin");
    let denied = || format!("cannot write in {}; run this as root, or give --prefix", directory.display());
    let programs = std::env::current_exe()?.with_file_name("");
    let mut installed = Vec::new();
    for (helper, program) in HELPERS {
        let is_there = options.uninstall || programs.join(program).is_file();
        ensure!(is_there, "{program} is not in {}; install all three programs", programs.display());
        installed.extend(is_installed(&directory.join(helper), program)?.then(|| directory.join(helper)));
    }
    let rule = options.prefix.join(RULE_PATH);
    if let Ok(text) = fs::read(&rule) {
        let first_line = RULE.lines().next().unwrap_or_default();
        ensure!(
            text.starts_with(first_line.as_bytes()),
            "{} is not annealfs's; move it away first",
            rule.display()
        );
        installed.push(rule.clone());
    }
    installed.iter().try_for_each(fs::remove_file).with_context(denied)?;
    let mut out = io::stdout();
    if options.uninstall {
        return Ok(installed.iter().try_for_each(|link| writeln!(out, "removed {}", link.display()))?);
    }
    fs::create_dir_all(&directory).with_context(denied)?;
    // Links within one prefix stay right when it is moved or packaged.
    let is_beside = directory.join("../bin").canonicalize().is_ok_and(|bin| bin == programs);
    let targets = if is_beside { Path::new("../bin") } else { &programs };
    let links = HELPERS.map(|(helper, program)| (directory.join(helper), targets.join(program)));
    links.iter().try_for_each(|(link, target)| symlink(target, link)).with_context(denied)?;
    // Within a prefix that may be packaged, the program is where it will be installed.
    let packaged = is_beside && options.prefix.ends_with("usr");
    let program = if packaged { PathBuf::from("/usr/bin/annealfs") } else { programs.join("annealfs") };
    let text = RULE.replace("@PROGRAM@", &program.to_string_lossy().replace('%', "%%").replace('$', "$$"));
    let written = rule.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&rule, text));
    written.with_context(|| format!("cannot write {}", rule.display()))?;
    writeln!(out, "{}", rule.display())?;
    if directory.metadata()?.uid() == 0 && programs.metadata()?.uid() != 0 {
        eprintln!(
            "annealfs: root will run these programs, and the owner of {} can replace them",
            programs.display()
        );
    }
    Ok(links
        .iter()
        .try_for_each(|(link, target)| writeln!(out, "{} -> {}", link.display(), target.display()))?)
}
