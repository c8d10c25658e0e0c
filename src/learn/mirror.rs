//! A map for each disk of a mirror, as Geist proposed.
//!
//! The log is played on both disks as a mount would serve it. Each cylinder then belongs to the disk that
//! read it more often, and each disk is annealed for the reads of its own cylinders. Afterwards a cylinder
//! is nearer to its disk's head than before, so the reads go on dividing the same way.

use super::{CylinderSettings, Library, Verdict, plan_cylinder_tier};
use crate::address::{BLOCK_BYTES, Block, Cylinder, Span};
use crate::ahead::{Route, Traced, pause_ms};
use crate::drive::{Costs, Drive, Heads, Profile, Prospect};
use crate::layout::{CylinderMap, Placement};
use crate::trace::{Access, Op};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// What became of one access.
#[derive(Clone, Copy, Debug, Default)]
pub struct Served {
    /// With the reading ahead that it set off.
    pub service_ms: f64,
    /// The index of the disk that made its first read, if it needed any.
    pub reader: Option<usize>,
}

/// Serves `accesses` one at a time and from cold, on one disk or two, which have the same copies. A read
/// goes to the disk that answers sooner. A write goes to both, and lasts until the later has it.
pub fn forecast_mirror<'a>(
    accesses: &'a [Access],
    disks: &'a [Placement],
    profile: &'a Profile,
) -> impl Iterator<Item = Served> + 'a {
    let (costs, mut heads) = (Costs::new(profile), Heads::default());
    let (mut traced, mut route) = (Traced::new(&disks[0], profile), Route::default());
    let mut drives: Vec<(Drive, Block)> = disks.iter().map(|_| (Drive::new(profile), Block(0))).collect();
    let (mut now_ms, mut previous) = (0.0, None);
    accesses.iter().map(move |&access| {
        if let Some((earlier_s, arrival_ms)) = previous {
            now_ms = f64::max(now_ms, arrival_ms + pause_ms(earlier_s, access.time_s));
        }
        previous = Some((access.time_s, now_ms));
        traced.route(access, &mut route);
        let (mut served, is_write) = (Served::default(), access.op == Op::Write);
        for bytes in route.drain().filter(|bytes| !bytes.is_empty()) {
            let prospect = |disk: usize| {
                let place = disks[disk].place_of(Block(bytes.start / BLOCK_BYTES));
                Prospect { backlog_ms: 0.0, head: drives[disk].1, place: Block(place.0) }
            };
            let reader = (!is_write)
                .then(|| if disks.len() == 2 { heads.choose(&costs, [0, 1].map(prospect)) } else { 0 });
            let (began_ms, mut longest_ms) = (now_ms, 0f64);
            for disk in (0..disks.len()).filter(|&disk| reader.is_none_or(|reader| reader == disk)) {
                let ((drive, head), mut own_ms, mut usual_ms) = (&mut drives[disk], began_ms, 0.0);
                for piece in disks[disk].locate_bytes(bytes.clone()) {
                    let service = drive.serve(own_ms, piece.start, piece.end - piece.start, is_write);
                    (own_ms, usual_ms) =
                        (own_ms + service.total_ms, usual_ms + service.usual_ms(costs.revolution_ms));
                    // As in a mount, the choice goes by reads: writes wait in caches.
                    *head = if is_write { *head } else { Block(piece.end / BLOCK_BYTES) };
                }
                (now_ms, longest_ms) = (own_ms.max(now_ms), longest_ms.max(usual_ms));
            }
            served = Served { service_ms: served.service_ms + longest_ms, reader: served.reader.or(reader) };
        }
        served
    })
}

/// Each disk's share of `accesses`. Both have the writes, and the reads of what has copies.
fn shares(accesses: &[Access], disks: &[Placement], profile: &Profile) -> [Vec<Access>; 2] {
    let span = |access: &Access| Span::covering(access.offset, 1);
    let mut leads = FxHashMap::<Cylinder, i64>::default();
    for (access, served) in accesses.iter().zip(forecast_mirror(accesses, disks, profile)) {
        *leads.entry(disks[0].cylinder_of(span(access).start)).or_default() +=
            served.reader.map_or(0, |disk| [-1, 1][disk]);
    }
    [0, 1].map(|disk| {
        let is_own = |access: &&Access| {
            access.op == Op::Write
                || disks[0].hot.within(span(access)).next().is_some()
                || usize::from(leads[&disks[0].cylinder_of(span(access).start)] > 0) == disk
        };
        accesses.iter().filter(is_own).copied().collect()
    })
}

/// The map of each of `disks`, of which there are one or two, for a future like `accesses`.
pub fn plan_disks(
    accesses: &[Access],
    disks: &[Placement],
    library: &Library,
    settings: &[CylinderSettings],
) -> Vec<(Verdict, Arc<CylinderMap>)> {
    let plan =
        |disk: usize, share: &[Access]| plan_cylinder_tier(share, &disks[disk], library, &settings[disk]);
    match disks {
        [_] => vec![plan(0, accesses)],
        _ => shares(accesses, disks, settings[0].profile)
            .iter()
            .enumerate()
            .map(|(disk, share)| plan(disk, share))
            .collect(),
    }
}
