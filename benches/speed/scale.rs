//! What happens at ten times the size.

use crate::peers::Contender;
use crate::support::bench::percentile;
use crate::support::image::{Image, Mount};
use crate::support::programs::{Outcome, annealfs, program};
use crate::{everyday, seconds};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

const CACHE_MIB: u64 = 64;

/// Work on the file with this number, in a mount's root.
type FileStep<'a> = &'a dyn Fn(&Path, u64) -> io::Result<()>;

/// A number that the kernel keeps about the daemon, summed over its threads if it is a thread's.
fn about(mount: &Mount, file: &str, field: &str) -> io::Result<u64> {
    let number = |path: PathBuf| {
        let text = fs::read_to_string(path).ok()?;
        text.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?.parse::<u64>().ok()
    };
    let process = PathBuf::from(format!("/proc/{}", mount.pid().as_raw_nonzero()));
    let found = match file.strip_prefix("task/") {
        Some(file) => {
            fs::read_dir(process.join("task"))?.map(|task| number(task.ok()?.path().join(file))).sum()
        }
        None => number(process.join(file)),
    };
    found.ok_or_else(|| io::Error::other(format!("the kernel does not give the daemon's {field}")))
}

fn peak_mib(mount: &Mount) -> io::Result<u64> {
    Ok(about(mount, "status", "VmHWM:")? / 1024)
}

/// Microseconds to create, look up and delete a file, each on a fresh mount, and the most memory.
fn per_file(files: u64, per_directory: u64) -> io::Result<([f64; 3], u64)> {
    let image = Image::new("8G");
    let path = |at: &Path, file: u64| at.join(format!("{}/file-{file}", file / per_directory));
    let create = |at: &Path, file: u64| {
        if file.is_multiple_of(per_directory) {
            fs::create_dir(at.join((file / per_directory).to_string()))?;
        }
        File::create(path(at, file)).map(drop)
    };
    // A prime stride visits every file once, in no helpful order.
    let look_up = |at: &Path, file: u64| path(at, file * 7919 % files).metadata().map(drop);
    let delete = |at: &Path, file: u64| fs::remove_file(path(at, file));
    let (mut times, mut peak) = ([0.0; 3], 0);
    let steps: [FileStep; 3] = [&create, &look_up, &delete];
    for (time, step) in times.iter_mut().zip(steps) {
        let mount = image.mount();
        *time = seconds(|| (0..files).try_for_each(|file| step(&mount, file)))? * 1e6 / files as f64;
        peak = peak.max(peak_mib(&mount)?);
        mount.unmount();
    }
    Ok((times, peak))
}

pub fn many_files(out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "Time per file: 100,000 files, a million, and their ratio (default cache of 256 MiB)")?;
    for (shape, per_directory) in [("100 to a directory", 100), ("all in one directory", u64::MAX)] {
        let ((few, few_mib), (many, many_mib)) =
            (per_file(100_000, per_directory)?, per_file(1_000_000, per_directory)?);
        for (step, name) in ["create", "look up", "delete"].iter().enumerate() {
            writeln!(
                out,
                "{shape:22}{name:9}{:7.1} us{:7.1} us{:7.2}",
                few[step],
                many[step],
                many[step] / few[step]
            )?;
        }
        writeln!(out, "{shape:22}{:9}{few_mib:6} MiB{many_mib:6} MiB", "memory")?;
    }
    Ok(())
}

pub fn large_image(out: &mut dyn Write) -> io::Result<()> {
    // ext4 takes no file of a full 16 TiB, so the images are in memory.
    let directory = tempfile::tempdir_in("/dev/shm")?;
    for size in ["1.6T", "16T"] {
        let mut image = Image::absent();
        image.path = directory.path().join(size);
        let run = |command: &mut std::process::Command| {
            seconds(|| {
                command.succeeds();
                Ok(())
            })
        };
        let format = run(program("mkfs-annealfs").args(["--size", size]).arg(&image.path))?;
        let mount = run(&mut image.mount_command(""))?;
        annealfs("umount").arg(&image.mount_point).succeeds();
        writeln!(out, "A sparse image of {size}: formats in {format:.3} s, mounts in {mount:.3} s")?;
    }
    Ok(())
}

pub fn memory_and_idling(out: &mut dyn Write) -> io::Result<()> {
    let image = Image::new("4G");
    let mount = image.mount_with(&format!("cache={CACHE_MIB}M,interval=2s"));
    for gib in 1..=20 {
        let path = mount.join("large");
        everyday::write_large(&path)?;
        rustix::fs::fadvise(File::open(&path)?, 0, None, rustix::fs::Advice::DontNeed)?;
        everyday::read_large(&path)?;
        fs::remove_file(path)?;
        if gib == 2 || gib == 20 {
            writeln!(
                out,
                "After {gib} GiB in and out with cache={CACHE_MIB}M: at most {} MiB",
                peak_mib(&mount)?
            )?;
        }
    }
    let counts = || {
        Ok::<_, io::Error>([
            about(&mount, "task/status", "voluntary_ctxt_switches:")?,
            about(&mount, "io", "wchar:")?,
        ])
    };
    std::thread::sleep(Duration::from_secs(15));
    let before = counts()?;
    std::thread::sleep(Duration::from_secs(10));
    let after = counts()?;
    writeln!(
        out,
        "Ten idle seconds: {} wake-ups, {} bytes written",
        after[0] - before[0],
        after[1] - before[1]
    )?;
    mount.unmount();
    Ok(())
}

pub fn cost_of_logging(out: &mut dyn Write) -> io::Result<()> {
    let contender = Contender::new("annealfs")?;
    contender.time("adapt=off", |at| everyday::write_large(&at.join("large")))?;
    let time = |options| contender.time(options, |at| everyday::read_at_random(&at.join("large")));
    let ratios =
        (0..7).map(|_| Ok(time("adapt=on")? / time("adapt=off")?)).collect::<io::Result<Vec<f64>>>()?;
    let [least, median, most] = [0.0, 0.5, 1.0].map(|share| percentile(ratios.clone(), share));
    writeln!(
        out,
        "50k random reads, adapt=on / adapt=off: median {median:.3} of seven pairs ({least:.3} to {most:.3})"
    )
}
