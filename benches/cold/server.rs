//! What a home server asks: several streams at once, a download in no order, and browsing beside them.

use crate::aging::read_all;
use crate::contender::{Contender, Mode, seconds};
use crate::packages::{spread, write_large};
use crate::table::Row;
use anyhow::Result;
use rand::prelude::*;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

const STREAMS: u64 = 6;
const STREAM_MIB: u64 = 64;
const PHOTOGRAPHS: u64 = 15;
const CALL_BYTES: usize = 64 << 10;

/// The largest result.
fn at_once(work: impl Fn(u64) -> Result<f64> + Sync) -> Result<f64> {
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..STREAMS).map(|stream| scope.spawn(move || work(stream))).collect();
        let results =
            threads.into_iter().map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        results.into_iter().try_fold(0.0, |most: f64, result| Ok(most.max(result?)))
    })
}

/// How long a player that takes 8 MiB a second waits in all, once it has begun.
fn play(film: &Path) -> Result<f64> {
    const CALLS_PER_S: u32 = (8 << 20) / CALL_BYTES as u32;
    let (mut file, mut buffer, mut waited_s) = (File::open(film)?, [0; CALL_BYTES], 0.0);
    file.read_exact(&mut buffer)?;
    let began = Instant::now();
    for call in 0..4 * CALLS_PER_S {
        std::thread::sleep((Duration::from_secs(1) * call / CALLS_PER_S).saturating_sub(began.elapsed()));
        waited_s += seconds(|| Ok(file.read_exact(&mut buffer)?))?;
    }
    Ok(waited_s)
}

/// Writes in short calls, until the file has `mebibytes` or `is_enough` is set.
fn upload(path: &Path, mebibytes: u64, is_enough: &AtomicBool) -> Result<()> {
    let mut file = File::create(path)?;
    for _ in (0..mebibytes << 20).step_by(CALL_BYTES).take_while(|_| !is_enough.load(SeqCst)) {
        file.write_all(&[7; CALL_BYTES])?;
    }
    Ok(file.sync_all()?)
}

fn download(path: &Path) -> Result<()> {
    const PIECE_BYTES: u64 = 256 << 10;
    let (file, mut pieces) = (File::create(path)?, Vec::from_iter(0..((4 * STREAM_MIB) << 20) / PIECE_BYTES));
    file.set_len(pieces.len() as u64 * PIECE_BYTES)?;
    pieces.shuffle(&mut StdRng::seed_from_u64(1));
    for batch in pieces.chunks(64) {
        batch
            .iter()
            .try_for_each(|piece| file.write_all_at(&[7; PIECE_BYTES as usize], piece * PIECE_BYTES))?;
        file.sync_data()?;
    }
    Ok(())
}

/// The mean time to open each third photograph from the one at `first`, while `beside` runs.
fn browse(root: &Path, first: usize, beside: impl FnOnce(&AtomicBool) -> Result<()> + Send) -> Result<f64> {
    let mut all: Vec<_> =
        (0..STREAMS).flat_map(|album| (0..PHOTOGRAPHS).map(move |it| format!("{album}/{it}"))).collect();
    all.shuffle(&mut StdRng::seed_from_u64(2));
    let is_enough = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let other = scope.spawn(|| beside(&is_enough));
        std::thread::sleep(Duration::from_secs(1));
        let open = |name: &String| {
            std::thread::sleep(Duration::from_millis(50));
            seconds(|| read_all(&root.join(name)))
        };
        let times_s: Result<Vec<f64>> = all.iter().skip(first).step_by(3).map(open).collect();
        is_enough.store(true, SeqCst);
        other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        times_s.map(|times_s| times_s.iter().sum::<f64>() / times_s.len() as f64)
    })
}

pub fn measure(contender: &Contender) -> Result<Vec<Row>> {
    contender.mounted(Mode::Untimed, |root| {
        write_large(&root.join("long"), 12 * STREAM_MIB)?;
        spread(root, STREAMS, |album| {
            fs::create_dir(root.join(album.to_string()))?;
            (0..PHOTOGRAPHS)
                .try_for_each(|it| fs::write(root.join(format!("{album}/{it}")), vec![7; 200_000]))?;
            write_large(&root.join(format!("film{album}")), STREAM_MIB)
        })
    })?;
    type Work = fn(&Path) -> Result<f64>;
    fn in_turn(root: &Path, name: &str) -> Result<f64> {
        seconds(|| (0..STREAMS).try_for_each(|stream| read_all(&root.join(format!("{name}{stream}")))))
    }
    let steps: [(&str, Work); 10] = [
        ("six films, in turn", |root| in_turn(root, "film")),
        ("  at once", |root| at_once(|film| seconds(|| read_all(&root.join(format!("film{film}")))))),
        ("  played: the longest waiting", |root| at_once(|film| play(&root.join(format!("film{film}"))))),
        ("six uploads at once", |root| {
            at_once(|it| seconds(|| upload(&root.join(format!("upload{it}")), STREAM_MIB, &false.into())))
        }),
        ("  read back", |root| in_turn(root, "upload")),
        ("a download in no order", |root| seconds(|| download(&root.join("download")))),
        ("  read back", |root| seconds(|| read_all(&root.join("download")))),
        ("a photograph, alone", |root| browse(root, 0, |_| Ok(()))),
        ("  beside a reader", |root| browse(root, 1, |_| read_all(&root.join("long")))),
        ("  beside a writer", |root| {
            browse(root, 2, |is_enough| upload(&root.join("copy"), 1024, is_enough))
        }),
    ];
    steps.into_iter().map(|(name, step)| Ok((name.into(), contender.mounted(Mode::Timed, step)?))).collect()
}
