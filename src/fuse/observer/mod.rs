//! Tells the adapter which program asks for what, and gets ahead of those that begin a habit.

mod processes;
mod walks;

pub use walks::Walks;

use super::workers::Workers;
use crate::adapt::Adapter;
use crate::ahead::Asker;
use crate::fs::Filesystem;
use crate::fs::habit::Demand;
use crate::volume::Context;
use fuser::{INodeNo, Notifier};
use processes::Processes;
use std::sync::{Arc, OnceLock};

pub(super) struct Observer {
    adapter: Arc<Adapter>,
    processes: Processes,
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
        Self { adapter, processes: Processes::default(), walks, workers }
    }

    pub fn context(&self, thread: u32) -> Context {
        if thread == 0 {
            return Context::program(0);
        }
        let lineage = self.processes.of(thread, self.adapter.teacher());
        let asker = self.walks.chain_of(lineage.processes[0].id).map_or(lineage.asker, Asker::Walker);
        Context { asker, ..Context::program(thread) }
    }

    /// Called before the demand is answered.
    pub fn saw(&self, served: &Filesystem, thread: u32, demand: Demand) {
        served
            .volume()
            .take_following()
            .into_iter()
            .for_each(|following| self.walks.follow(following, &self.workers));
        if let Some(lineage) =
            self.processes.known(thread).filter(|it| self.walks.chain_of(it.processes[0].id).is_none())
        {
            let is_pupil = lineage.teacher.is_some() && lineage.teacher == self.adapter.teacher();
            if self.adapter.saw(served, &lineage.processes, is_pupil, demand) {
                let adapter = self.adapter.clone();
                self.workers.start(move || adapter.relieve());
            }
        }
    }
}
