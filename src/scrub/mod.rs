//! Reading and checking everything, and mending what has a second copy.
//!
//! A walk of the tree lists what each block should hold, and whenever the list is full one sweep of
//! the head checks it. Whether the tree makes sense is for fsck to say.

mod findings;
mod missed;
mod names;
mod progress;
mod sweep;
mod walk;

pub use findings::{Finding, Outcome};
pub use missed::catch_up;
pub use progress::Event;

use crate::fs::file::extent::Extent;
use crate::fs::tree::{Kind, Node};
use crate::fs::{Filesystem, Ino};
use crate::volume::Mending;
use crate::volume::{Error, Result, Supervisor};
use names::Casualties;
use progress::{Scrub, fatal};
use std::time::UNIX_EPOCH;
use sweep::Sweep;
use walk::{Keys, Met};

/// Checks the whole volume, which programs may be using.
pub fn run(filesystem: &Filesystem, supervisor: &dyn Supervisor, tell: &dyn Fn(Event)) -> Result<Outcome> {
    check_all(&Scrub { filesystem, supervisor, tell, outcome: <_>::default() }).map_err(|error| match error {
        Error::Stopped => Error::Invalid("the scrub was stopped before its end".into()),
        other => other,
    })
}

fn check_all(scrub: &Scrub) -> Result<Outcome> {
    let (filesystem, volume) = (scrub.filesystem, scrub.filesystem.volume());
    let is_writable = || volume.check_writable().is_ok();
    scrub.advance(0);
    scrub.proceed()?;
    for (subject, is_mended) in volume.check_records()? {
        let left = if is_writable() { Mending::BadSector } else { Mending::ReadOnly };
        scrub.report(Finding::of(subject, "it is damaged", if is_mended { Mending::Mended } else { left }));
    }
    if is_writable() {
        // What is only in the journal gets its two copies, which can then be checked.
        filesystem.store().checkpoint().map_err(fatal)?;
    }
    check_tree(scrub)?;
    for pointer in filesystem.store().take_mended_nodes() {
        scrub.report(Finding::of_node(pointer, "a copy is damaged", Mending::Mended));
    }
    // The hot copies come last, when no home is left to be mended from them. They are judged by
    // their homes, so they are left alone while a read-only mount may have nothing better.
    if (is_writable() || scrub.outcome.get().unmended == 0)
        && let count @ 1.. = volume.check_copies(scrub.supervisor)?
    {
        let mending = if is_writable() { Mending::Mended } else { Mending::ReadOnly };
        scrub.report(Finding::of("the hot area".into(), &format!("damaged copies: {count}"), mending));
    }
    let time_s = volume.now().duration_since(UNIX_EPOCH).map_or(0.0, |since| since.as_secs_f64());
    Ok(Outcome { time_s, ..scrub.outcome.get() })
}

fn check_tree(scrub: &Scrub) -> Result<()> {
    let (mut sweep, mut casualties) = (Sweep::default(), Casualties::default());
    scrub.walk(|met| {
        match met {
            Met::Node(node, keys) => {
                sweep.add_node(node, keys.low);
                list_extents(scrub, node, keys, &mut sweep, &mut casualties);
            }
            Met::Lost(pointer, keys) => {
                scrub.report(Finding::of_node(pointer, "it cannot be used", Mending::Lost));
                casualties.add_items(keys);
            }
        }
        if sweep.is_full() {
            sweep.run(scrub, &mut casualties)?;
        }
        if casualties.is_full() { casualties.report(scrub) } else { Ok(()) }
    })?;
    sweep.run(scrub, &mut casualties)?;
    casualties.report(scrub)
}

fn list_extents(scrub: &Scrub, node: &Node, keys: Keys, sweep: &mut Sweep, casualties: &mut Casualties) {
    let area = scrub.filesystem.store().area();
    let items = node
        .items()
        .filter(|(key, _)| node.is_leaf() && key.kind == Kind::Extent as u8 && keys.contains(*key));
    for (key, value) in items {
        match Extent::decode(key.offset, value).filter(|extent| area.encloses(extent.span)) {
            Some(extent) if extent.is_written() => sweep.add_data(Ino(key.object), extent),
            Some(_reserved) => {}
            None => casualties.add_items(Keys { low: key, high: Some(key) }),
        }
    }
}
