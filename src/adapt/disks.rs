//! What a round does for each disk. Of a mirror's two, one moves while the other serves.

use super::pace::Pace;
use super::{Adapter, DiskStatus, Task, Tier};
use crate::address::Cylinder;
use crate::fs::Filesystem;
use crate::layout::{HotTable, Placement};
use crate::learn::{CylinderSettings, Verdict, plan_disks};
use crate::trace::Access;
use crate::volume::{Context, Seated, Standing, shown};
use std::sync::Arc;

/// The exchanges that one disk is to make.
pub(super) struct DiskPlan {
    pub disk: Filesystem,
    pub exchanges: Vec<(Cylinder, Cylinder)>,
}

impl Adapter {
    /// The filesystem as each whole disk has it.
    pub(super) fn each_disk(&self) -> Vec<Filesystem> {
        let on = |seat| self.filesystem.serving(Context { disk: Some(seat), ..self.volume.context() });
        self.volume.whole_seats().into_iter().map(on).collect()
    }

    pub(super) fn pending_exchanges(&self) -> u64 {
        self.each_disk().iter().map(|disk| disk.volume().progress().pending.len() as u64).sum()
    }

    /// Plans the cylinder tier, for disks that will have the copies of `hot`.
    pub(super) fn plan_cylinders(
        &self,
        task: Task,
        pace: &Pace,
        log: &[Access],
        hot: &Arc<HotTable>,
    ) -> (Verdict, Vec<DiskPlan>) {
        if !task.has(Tier::Cylinders) {
            return (Verdict::Off, Vec::new());
        }
        let (disks, stop) = (self.each_disk(), || pace.should_stop());
        let pinned: Vec<_> = disks.iter().map(|disk| disk.volume().pinned_cylinders()).collect();
        let (profile, seed) = (&self.settings.profile, self.volume.progress().rounds);
        let settings = pinned.iter().map(|pinned| CylinderSettings {
            profile,
            force: task.force,
            pinned,
            seed,
            stop: &stop,
        });
        let placements: Vec<_> = disks
            .iter()
            .map(|it| Placement { hot: hot.clone(), ..it.volume().current_placement() })
            .collect();
        let library = self.keeper.memory().library.clone();
        let plans = plan_disks(log, &placements, &library, &settings.collect::<Vec<_>>());
        let verdict =
            plans.iter().map(|(verdict, _)| *verdict).reduce(Verdict::beside).unwrap_or(Verdict::Off);
        let exchanges =
            placements.iter().zip(plans).map(|(present, (_, map))| present.map.exchanges_to(&map));
        (
            verdict,
            disks.into_iter().zip(exchanges).map(|(disk, exchanges)| DiskPlan { disk, exchanges }).collect(),
        )
    }

    pub(super) fn disk_statuses(&self) -> Vec<DiskStatus> {
        let describe = |Seated { seat, path, standing, .. }| {
            let mut status = DiskStatus {
                path: shown(&path),
                state: standing,
                exchanges: 0,
                displaced_cylinders: 0,
                hot_blocks: 0,
                read_bytes: 0,
            };
            if standing == Standing::Whole {
                let (volume, placement) = (self.volume.on(seat), self.volume.on(seat).current_placement());
                (status.exchanges, status.read_bytes) = (volume.progress().exchanges, volume.read_bytes());
                (status.displaced_cylinders, status.hot_blocks) =
                    (placement.map.displaced().len() as u64, placement.hot.blocks());
            }
            status
        };
        self.volume.disks().into_iter().map(describe).collect()
    }
}
