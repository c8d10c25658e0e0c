//! `fsck-annealfs -fn` beside `e2fsck -fn`, on the same tree of empty files.
//!
//! `cargo bench --bench fsck [-- FILES...]`. The files are empty because e2fsck reads no file data.
//! Both images are dropped from the page cache before each run; the fastest of three counts.

use annealfs::console::image;
use annealfs::fs::{FileKind, Ino, New};
use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, fadvise};
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

const FILES_PER_DIRECTORY: u64 = 500;
const IMAGE_SIZE: &str = "16G";
/// Makes this program fill the image named next. A child's peak memory counts its parent's, so the
/// parent must stay small.
const FILL: &str = "--fill";

struct Cost {
    wall_s: f64,
    cpu_s: f64,
    peak_mib: f64,
}

fn run(command: &mut Command) -> Result<Cost> {
    let start = Instant::now();
    let spawned = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let pid = spawned.with_context(|| format!("cannot run {command:?}"))?.id() as i32;
    let mut status = 0;
    // SAFETY: zeros are a valid `rusage`, and both places outlive the call.
    let (waited, usage) = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        (libc::wait4(pid, &mut status, 0, &mut usage), usage)
    };
    ensure!(waited == pid && status == 0, "{command:?} failed");
    let cpu_s =
        [usage.ru_utime, usage.ru_stime].iter().map(|it| it.tv_sec as f64 + it.tv_usec as f64 / 1e6).sum();
    Ok(Cost { wall_s: start.elapsed().as_secs_f64(), cpu_s, peak_mib: usage.ru_maxrss as f64 / 1024.0 })
}

fn check(program: &str, image: &Path) -> Result<Cost> {
    let cold = |_| {
        let file = File::open(image)?;
        file.sync_all()?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
        run(Command::new(program).arg("-fn").arg(image))
    };
    let costs = (0..3).map(cold).collect::<Result<Vec<_>>>()?;
    costs.into_iter().min_by(|left, right| left.wall_s.total_cmp(&right.wall_s)).context("no run")
}

/// The directory's name and the file's.
fn names(files: u64) -> impl Iterator<Item = (String, String)> {
    (0..files).map(|number| (format!("directory{}", number / FILES_PER_DIRECTORY), format!("file{number}")))
}

fn fill(path: &Path, files: u64) -> Result<()> {
    let filesystem = image::open(path, true)?;
    for (directory, file) in names(files) {
        let make =
            |_| filesystem.create(Ino::ROOT, directory.as_bytes(), &New::of(FileKind::Directory, 0o755));
        let parent = filesystem.lookup(Ino::ROOT, directory.as_bytes()).or_else(make)?;
        filesystem.create(parent.ino, file.as_bytes(), &New::of(FileKind::File, 0o644))?;
    }
    Ok(filesystem.close()?)
}

fn compare(files: u64) -> Result<[Cost; 2]> {
    let scratch = tempfile::tempdir()?;
    let [ours, theirs, tree] = ["annealfs.img", "ext4.img", "tree"].map(|name| scratch.path().join(name));
    run(Command::new(env!("CARGO_BIN_EXE_mkfs-annealfs")).args(["--size", IMAGE_SIZE]).arg(&ours))?;
    run(Command::new(std::env::current_exe()?).arg(FILL).arg(&ours).arg(files.to_string()))?;
    for (directory, file) in names(files) {
        std::fs::create_dir_all(tree.join(&directory))?;
        File::create(tree.join(directory).join(file))?;
    }
    let inodes = (files + files / 20 + 100).to_string();
    run(Command::new("mke2fs")
        .args(["-t", "ext4", "-N", &inodes, "-d"])
        .args([&tree, &theirs])
        .arg(IMAGE_SIZE))?;
    Ok([check(env!("CARGO_BIN_EXE_fsck-annealfs"), &ours)?, check("e2fsck", &theirs)?])
}

fn main() -> Result<()> {
    let mut arguments: Vec<String> = std::env::args().skip(1).filter(|it| it != "--bench").collect();
    match arguments.as_slice() {
        [flag, path, files] if flag == FILL => return fill(Path::new(path), files.parse()?),
        [] => arguments = ["100000", "1000000"].map(String::from).into(),
        _ => {}
    }
    let mut out = std::io::stdout();
    writeln!(
        out,
        "{:>9} {:<14} {:>7} {:>7} {:>8} {:>10}",
        "files", "checker", "wall s", "CPU s", "peak MiB", "wall ratio"
    )?;
    for files in arguments {
        let costs = compare(files.parse().with_context(|| format!("`{files}` is no number of files"))?)?;
        for (name, Cost { wall_s, cpu_s, peak_mib }) in ["fsck-annealfs", "e2fsck"].iter().zip(&costs) {
            let ratio = wall_s / costs[1].wall_s;
            writeln!(out, "{files:>9} {name:<14} {wall_s:>7.2} {cpu_s:>7.2} {peak_mib:>8.0} {ratio:>10.2}")?;
        }
    }
    Ok(())
}
