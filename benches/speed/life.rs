//! A long life: a tree is edited a thousand times on each filesystem, and is read along the way.
//!
//! The time to read it is the drive model's, for its data in the order in which `tar` reads it.
//! Metadata is left out, since a peer does not say where its own lies.

use crate::lab::{Lab, MIB, Member, drive_ms};
use crate::peers::{self, Contender};
use annealfs::drive::Profile;
use annealfs::fs::{self as volume, Ino};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

const FILES: usize = 5000;
const FILES_IN_AN_EDIT: usize = 25;
const EDITS: usize = 1000;
const EDITS_BETWEEN_READINGS: usize = 100;
/// Ten edits a day, and a round each night.
const EDITS_BETWEEN_ROUNDS: usize = 10;
const DAY_MS: u64 = 86_400_000;
const SEED: u64 = 1;

fn planted() -> volume::Result<(Lab, Vec<Member>)> {
    let mut lab = Lab::new(peers::DEVICE_BYTES, SEED)?;
    let members = lab.plant(Ino::ROOT, FILES, 12)?;
    lab.random = StdRng::seed_from_u64(SEED);
    Ok((lab, members))
}

/// The times to read, and bytes moved over bytes written.
fn on_annealfs(has_rounds: bool) -> volume::Result<(Vec<f64>, f64)> {
    let (mut lab, members) = planted()?;
    let mut times = vec![lab.read_ms(Ino::ROOT)?];
    for edit in 1..=EDITS {
        lab.update(&members, FILES_IN_AN_EDIT)?;
        if has_rounds && edit % EDITS_BETWEEN_ROUNDS == 0 {
            lab.clock_ms.fetch_add(DAY_MS, std::sync::atomic::Ordering::Relaxed);
            lab.tidy()?;
        }
        if edit % EDITS_BETWEEN_READINGS == 0 {
            times.push(lab.read_ms(Ino::ROOT)?);
        }
    }
    let age = lab.age()?;
    Ok((times, age.moved_bytes as f64 / age.written_bytes as f64))
}

/// Where the files below `path` lie on their device, in the order of listing.
fn places(path: &Path, found: &mut Vec<Range<u64>>) -> io::Result<()> {
    const FS_IOC_FIEMAP: libc::Ioctl = 0xC020_660B_u32 as libc::Ioctl;
    const MOST_EXTENTS: usize = 32;
    const INLINE: u64 = 0x200;
    if path.is_dir() {
        return fs::read_dir(path)?.try_for_each(|entry| places(&entry?.path(), found));
    }
    // A `struct fiemap` of four words, and then extents of seven.
    let (file, mut words) = (File::open(path)?, [0u64; 4 + 7 * MOST_EXTENTS]);
    (words[1], words[3]) = (u64::MAX, MOST_EXTENTS as u64);
    // SAFETY: the descriptor is open, and `words` has room for as many extents as it announces.
    if unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, words.as_mut_ptr()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let extents = words[4..].chunks(7).take((words[2] >> 32) as usize);
    found.extend(extents.filter(|it| it[5] & INLINE == 0).map(|it| it[1]..it[1] + it[2]));
    Ok(())
}

fn on_peer(name: &str) -> io::Result<Vec<f64>> {
    let ((mut lab, members), mut times) = (planted().map_err(io::Error::other)?, Vec::new());
    let profile = Profile::default().scaled_to(peers::DEVICE_BYTES);
    Contender::new(name)?.time("", |top| {
        let folder = |parent: Ino| top.join(&lab.fs.describe(parent)[1..]);
        let write =
            |(parent, name, bytes): &Member| fs::write(folder(*parent).join(name), vec![1; *bytes as usize]);
        members
            .iter()
            .try_for_each(|member| fs::create_dir_all(folder(member.0)).and_then(|()| write(member)))?;
        for edit in 0..=EDITS {
            for member in members.sample(&mut lab.random, if edit > 0 { FILES_IN_AN_EDIT } else { 0 }) {
                fs::remove_file(folder(member.0).join(&member.1)).and_then(|()| write(member))?;
            }
            rustix::fs::syncfs(File::open(top)?)?;
            if edit % EDITS_BETWEEN_READINGS == 0 {
                let mut found = Vec::new();
                places(top, &mut found)?;
                times.push(drive_ms(&profile, found));
            }
        }
        Ok(())
    })?;
    Ok(times)
}

pub fn thousand_edits(out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "Modelled seconds to read the data of {FILES} files on {} MiB, as edits each replace {FILES_IN_AN_EDIT}",
        peers::DEVICE_BYTES / MIB
    )?;
    let edits: String = (0..=EDITS).step_by(EDITS_BETWEEN_READINGS).map(|edit| format!("{edit:7}")).collect();
    writeln!(out, "{:20}{edits}", "after edit")?;
    let row = |times: Vec<f64>| times.iter().map(|ms| format!("{:7.2}", ms / 1000.0)).collect::<String>();
    for (name, has_rounds) in [("annealfs", true), ("annealfs, no rounds", false)] {
        let (times, moved) = on_annealfs(has_rounds).map_err(io::Error::other)?;
        writeln!(out, "{name:20}{}   moved over written: {moved:.1}", row(times))?;
    }
    peers::in_the_kernel().into_iter().try_for_each(|name| writeln!(out, "{name:20}{}", row(on_peer(name)?)))
}
