//! Tells the adapter which program asks for what, and gets ahead of those that begin a habit.

mod applications;
mod processes;
mod relative;
mod walks;

pub use walks::Walks;

use super::workers::Workers;
use crate::adapt::Adapter;
use crate::ahead::Asker;
use crate::fs::Filesystem;
use crate::fs::habit::Asked;
use crate::volume::Context;
use fuser::{INodeNo, Notifier};
use processes::Processes;
use std::sync::{Arc, OnceLock};

/// A read that loses the disk this much has moved the head.
const STRAY_MS: f64 = 2.0;

pub(super) struct Observer {
    adapter: Arc<Adapter>,
    processes: Arc<Processes>,
    pub walks: Arc<Walks>,
    workers: Arc<Workers>,
}

impl Observer {
    pub fn new(
        adapter: Arc<Adapter>,
        walks: Arc<Walks>,
        workers: Arc<Workers>,
        notifier: Arc<OnceLock<Notifier>>,
    ) -> Self {
        adapter.prepare();
        let filesystem = adapter.filesystem().clone();
        adapter.set_forgetter(Box::new(move || {
            let Some(notifier) = notifier.get() else { return };
            // It fails only for an inode that the kernel has let go of meanwhile.
            let inodes = filesystem.held().into_iter().chain([crate::fs::Ino::ROOT]);
            inodes.for_each(|ino| _ = notifier.inval_inode(INodeNo(ino.0), 0, 0));
        }));
        Self { adapter, processes: Arc::new(Processes::new()), walks, workers }
    }

    pub fn context(&self, thread: u32) -> Context {
        if thread == 0 {
            return Context::program(0);
        }
        let lineage = self.processes.of(thread, self.adapter.teacher());
        let asker = self.walks.chain_of(lineage.own.id).map_or(lineage.asker, Asker::Walker);
        Context { asker, ..Context::program(thread) }
    }

    /// Called before the request is answered.
    pub fn saw(&self, served: &Filesystem, thread: u32, asked: Asked) {
        let (following, cost) = (served.volume().take_following(), served.volume().take_cost());
        let Some(lineage) =
            self.processes.known(thread).filter(|it| self.walks.chain_of(it.own.id).is_none())
        else {
            return;
        };
        let is_pupil = lineage.teacher.is_some() && lineage.teacher == self.adapter.teacher();
        // The kernel asks for attributes again after every read, so they matter only where it was made to forget.
        if is_pupil || !matches!(asked, Asked::Attributes(_)) {
            let actor = lineage.actor(matches!(asked, Asked::Read { .. }));
            if self.adapter.saw(served, &actor, is_pupil, asked, cost) {
                let adapter = self.adapter.clone();
                self.workers.start(move || adapter.relieve());
            }
        }
        if let (Asker::Program(claimants), true) = (lineage.asker, cost.overhead_ms >= STRAY_MS) {
            self.walks.doubt(claimants, following);
        }
        following
            .into_iter()
            .for_each(|following| self.walks.follow(following, &self.processes, &self.workers));
    }
}
