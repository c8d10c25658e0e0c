//! Tells the adapter which program asks for what, and gets ahead of those that begin a habit.

mod processes;
mod walks;

use crate::adapt::Adapter;
use crate::ahead::Asker;
use crate::fs::Filesystem;
use crate::fs::habit::Demand;
use crate::volume::Context;
use fuser::{INodeNo, Notifier};
use processes::Processes;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use walks::Walks;

pub(super) struct Observer {
    adapter: Arc<Adapter>,
    processes: Processes,
    walks: Arc<Walks>,
}

impl Observer {
    pub fn new(adapter: Arc<Adapter>, directory: &Path) -> Self {
        adapter.prepare();
        let walks = Arc::new(Walks::new(adapter.clone(), directory));
        Self { adapter, processes: Processes::default(), walks }
    }

    /// Gives it the means to make the kernel drop what it has cached.
    pub fn connect(&self, notifier: Arc<OnceLock<Notifier>>) {
        let filesystem = self.adapter.filesystem().clone();
        self.adapter.set_forgetter(Box::new(move || {
            let Some(notifier) = notifier.get() else { return };
            // It fails only for an inode that the kernel has let go of meanwhile.
            let inodes = filesystem.held().into_iter().chain([crate::fs::Ino::ROOT]);
            inodes.for_each(|ino| _ = notifier.inval_inode(INodeNo(ino.0), 0, 0));
        }));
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
        served.volume().take_following().into_iter().for_each(|following| self.walks.follow(following));
        if let Some(lineage) =
            self.processes.known(thread).filter(|it| self.walks.chain_of(it.processes[0].id).is_none())
        {
            let is_pupil = lineage.teacher.is_some() && lineage.teacher == self.adapter.teacher();
            self.adapter.saw(served, &lineage.processes, is_pupil, demand);
        }
    }

    /// Called before the filesystem is unmounted or remounted, or may be about to be.
    pub fn let_go(&self) {
        self.walks.recall();
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        self.let_go();
    }
}
