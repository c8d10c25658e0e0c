//! Reading and checking everything, and mending what has a second copy.
//!
//! A traversal of the tree lists what each block should hold, and whenever the list is full one sweep of
//! the head checks it. Whether the tree makes sense is for fsck to say.

mod findings;
mod mark;
mod missed;
mod names;
mod progress;
mod report;
mod sweep;

pub use findings::{Finding, Outcome};
pub use missed::{catch_up, check_alone};
pub use progress::Event;
pub use report::Report;

use crate::fs::file::extent::Extent;
use crate::fs::store::{Keys, Met};
use crate::fs::tree::Kind;
use crate::fs::{Filesystem, Ino};
use crate::volume::{Error, Mending, Result, Supervisor};
use mark::Mark;
use names::Casualties;
use progress::Scrub;
use std::time::UNIX_EPOCH;
use sweep::Sweep;

/// Checks the whole volume, which programs may be using.
pub fn run(filesystem: &Filesystem, supervisor: &dyn Supervisor, tell: &dyn Fn(Event)) -> Result<Outcome> {
    filesystem.volume().health().scrub_mark().clear();
    resume(filesystem, supervisor, tell)
}

/// The same, less what a scrub that was stopped has checked.
pub fn resume(filesystem: &Filesystem, supervisor: &dyn Supervisor, tell: &dyn Fn(Event)) -> Result<Outcome> {
    let mark = Mark::load(filesystem.volume()).unwrap_or(Mark::START);
    let outcome = Outcome { checked_bytes: mark.checked_bytes, mended: mark.mended, ..Outcome::default() };
    let scrub = Scrub { filesystem, supervisor, tell, outcome: outcome.into() };
    log::info!("a scrub {}", if mark == Mark::START { "begins" } else { "goes on" });
    let result = check_all(&scrub, mark).map_err(|error| match error {
        Error::Stopped => Error::Invalid("the scrub was stopped before its end".into()),
        other => other,
    });
    scrub.store_health();
    result.inspect(|outcome| log::info!("the scrub {outcome}")).inspect_err(|error| log::warn!("{error}"))
}

fn check_all(scrub: &Scrub, mark: Mark) -> Result<Outcome> {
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
        filesystem.store().checkpoint()?;
    }
    if mark == Mark::START {
        volume.health().damage().has_more = false;
    }
    let mut casualties = Casualties::default();
    let checked = check_tree(scrub, mark, &mut casualties);
    for pointer in filesystem.store().take_mended_nodes() {
        scrub.report(Finding::of_node(pointer, "a copy is damaged", Mending::Mended));
    }
    let named = casualties.report(scrub);
    Mark::load(volume)
        .into_iter()
        .for_each(|it| Mark { mended: scrub.outcome.get().mended, ..it }.keep(volume));
    checked.and(named)?;
    if let count @ 1.. = filesystem.check_copies(scrub.supervisor)? {
        let mending = if is_writable() { Mending::Mended } else { Mending::ReadOnly };
        scrub.report(Finding::of("the hot area".into(), &format!("damaged copies: {count}"), mending));
    }
    filesystem.review_damage();
    if mark != Mark::START {
        casualties.report_earlier(scrub);
    }
    volume.health().scrub_mark().clear();
    let time_s = volume.now().duration_since(UNIX_EPOCH).map_or(0.0, |since| since.as_secs_f64());
    Ok(Outcome { time_s, ..scrub.outcome.get() })
}

fn check_tree(scrub: &Scrub, mark: Mark, casualties: &mut Casualties) -> Result<()> {
    let mut sweep = Sweep::from(mark);
    scrub.traverse(Keys { high: None, ..mark.keys }, |met| {
        list(scrub, met, &mut sweep, casualties);
        // An interior node's keys are still to come.
        if sweep.is_full() && !met.node.as_ref().is_ok_and(|node| !node.is_leaf()) && met.keys.high.is_some()
        {
            sweep.run_up_to(met.keys.high, scrub, casualties)?;
        }
        if casualties.is_full() { casualties.report(scrub) } else { Ok(()) }
    })?;
    sweep.run_up_to(None, scrub, casualties)
}

fn list(scrub: &Scrub, met: &Met, sweep: &mut Sweep, casualties: &mut Casualties) {
    let area = scrub.filesystem.store().area();
    match &met.node {
        Ok(node) => sweep.add_node(node, met.keys.low),
        Err(_) => {
            scrub.report(Finding::of_node(met.pointer, "it cannot be used", Mending::Lost));
            casualties.add_items(met.keys);
        }
    }
    for (key, value) in met.items().filter(|(key, _)| key.kind == Kind::Extent as u8) {
        match Extent::decode(key.offset, value).filter(|extent| area.encloses(extent.span)) {
            Some(extent) if extent.is_written() => sweep.add_data(Ino(key.object), extent),
            Some(_reserved) => {}
            None => casualties.add_items(Keys { low: key, high: Some(key) }),
        }
    }
}
