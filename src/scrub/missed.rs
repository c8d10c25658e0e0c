//! Bringing a stale disk up to date, or letting a disk go, without losing a good copy.
//!
//! The marks of what it missed are coarse, so it is about to be overwritten where it may have the only
//! good copy of a block. The files there are therefore checked first, and mended from it. Nodes are
//! not: a stale one would pass its seal, and each has a second copy anyway.

use super::names::Casualties;
use super::progress::{Event, Scrub};
use super::sweep::Sweep;
use crate::address::Span;
use crate::fs::file::extent::Extent;
use crate::fs::store::Keys;
use crate::fs::tree::Kind;
use crate::fs::{Filesystem, Ino};
use crate::volume::{Context, Result, Seat, Supervisor};

/// Does what [`crate::volume::Volume::catch_up`] does, after that check.
pub fn catch_up(
    filesystem: &Filesystem,
    supervisor: &dyn Supervisor,
    progress: &dyn Fn(u64, u64),
) -> Result<()> {
    let regions = filesystem.volume().to_be_overwritten();
    if !regions.is_empty() {
        filesystem.volume().check_writable()?;
        check(&Scrub { filesystem, supervisor, tell: &|_| {}, outcome: <_>::default() }, &regions)?;
    }
    filesystem.volume().catch_up(supervisor, progress)
}

fn check(scrub: &Scrub, regions: &[Span]) -> Result<()> {
    let is_at_stake = |span: Span| {
        let first = regions.partition_point(|region| region.end() <= span.start);
        scrub.filesystem.store().area().encloses(span)
            && regions.get(first).is_some_and(|it| it.start < span.end())
    };
    let mut sweep = Sweep::default();
    scrub.traverse(Keys::ALL, |met| {
        for (key, value) in met.items().filter(|(key, _)| key.kind == Kind::Extent as u8) {
            let extent =
                Extent::decode(key.offset, value).filter(|it| it.is_written() && is_at_stake(it.span));
            extent.into_iter().for_each(|extent| sweep.add_data(Ino(key.object), extent));
        }
        if sweep.is_full() { sweep.run(scrub, &mut Casualties::default()) } else { Ok(()) }
    })?;
    sweep.run(scrub, &mut Casualties::default())
}

/// Reads all of the disk in `seat`, and mends it from its partner. Returns how many blocks it still lacks
/// of which there is a good copy.
pub fn check_alone(
    filesystem: &Filesystem,
    seat: Seat,
    supervisor: &dyn Supervisor,
    progress: &dyn Fn(u64, u64),
) -> Result<u64> {
    filesystem.store().checkpoint()?;
    let filesystem = &filesystem.serving(Context { disk: Some(seat), ..filesystem.volume().context() });
    let tell = &|event| {
        if let Event::Progress { done, total } = event {
            progress(done, total)
        }
    };
    let (scrub, mut sweep) =
        (Scrub { filesystem, supervisor, tell, outcome: <_>::default() }, Sweep::default());
    let mut casualties = Casualties::default();
    scrub.traverse(Keys::ALL, |met| {
        super::list(&scrub, met, &mut sweep, &mut casualties);
        if sweep.is_full() {
            sweep.run(&scrub, &mut casualties).and_then(|()| casualties.report(&scrub))
        } else {
            Ok(())
        }
    })?;
    sweep.run(&scrub, &mut casualties).map(|()| casualties.uncured)
}
