//! Volumes that grow old, in memory. Times to read are those of the drive's model.

use crate::lab::Lab;
use annealfs::drive::Profile;
use annealfs::fs::{self, Ino};
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

const CHURNS: usize = 20;

/// A new file's rate over the fresh rate, before and after a round, and bytes moved over bytes written.
fn age(size: u64, largest_bytes: u64, seed: u64) -> fs::Result<[f64; 3]> {
    // The volume is the start of a whole disk, so that a file's rate does not depend on its zone.
    let mut lab = Lab { profile: Profile::default(), ..Lab::new(size, seed)? };
    let fresh_ms = lab.new_file_ms(size / 25)?;
    lab.churn(CHURNS, 0.9, largest_bytes)?;
    let aged_ms = lab.new_file_ms(size / 25)?;
    let moved = lab.tidy()?.moved_bytes as f64 / lab.age()?.written_bytes as f64;
    Ok([fresh_ms / aged_ms, fresh_ms / lab.new_file_ms(size / 25)?, moved])
}

pub fn large_file_after_churn(out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "A new file of 4% of the volume, after a fifth of the files was replaced {CHURNS} times at 90% full."
    )?;
    writeln!(
        out,
        "By seed: its modelled rate over the fresh rate, before and after a round (moved over written)"
    )?;
    for (mib, largest_kib) in [128, 2048, 6144, 20_480].into_iter().flat_map(|kib| [(400, kib), (4000, kib)])
    {
        write!(out, "{mib:5} MiB, files up to {largest_kib:5} KiB:")?;
        for seed in 1..=3 {
            let [before, after, moved] = age(mib << 20, largest_kib << 10, seed).map_err(io::Error::other)?;
            write!(out, "   {before:.2} {after:.2} ({moved:.2})")?;
        }
        writeln!(out)?;
    }
    Ok(())
}

/// For a round after the same hundred edits, and for the next: items surveyed, KiB read and milliseconds.
fn rounds_among(files: usize) -> fs::Result<[[u128; 3]; 2]> {
    let (mut lab, mut edited) = (Lab::new(1 << 40, 1)?, Vec::new());
    for tree in 0..files / 10_000 {
        let members = lab.plant(lab.directory(Ino::ROOT, &tree.to_string())?, 10_000, 12)?;
        edited = if tree == 0 { members } else { edited };
    }
    lab.tidy()?;
    lab.update(&edited[..1000], 100)?;
    let mut round = || -> fs::Result<_> {
        lab.remount()?;
        let (read_bytes, start) = (lab.device.read_bytes.load(Relaxed), Instant::now());
        let items = lab.tidy()?.surveyed_items;
        Ok([
            items.into(),
            ((lab.device.read_bytes.load(Relaxed) - read_bytes) >> 10).into(),
            start.elapsed().as_millis(),
        ])
    };
    Ok([round()?, round()?])
}

pub fn cost_of_a_round(out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "A round on a fresh mount: items surveyed, KiB read, and milliseconds in memory")?;
    for files in [100_000, 1_000_000] {
        let [changed, settled] = rounds_among(files).map_err(io::Error::other)?;
        writeln!(out, "{files:8} files: after 100 edits {changed:?}, when settled {settled:?}")?;
    }
    Ok(())
}
