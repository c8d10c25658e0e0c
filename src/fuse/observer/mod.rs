//! Tells the learner which program asks for what, and gets ahead of those that begin a habit.

mod walks;

pub use walks::Walks;

use super::workers::Workers;
use crate::adapt::Learner;
use crate::ahead::Asker;
use crate::fs::Filesystem;
use crate::fs::habit::Asked;
use crate::lineage::Processes;
use crate::volume::Context;
use std::sync::Arc;
use std::time::Instant;

/// A read that loses the disk this much has moved the head.
const STRAY_MS: f64 = 2.0;

pub(super) struct Observer {
    learner: Arc<Learner>,
    processes: Arc<Processes>,
    pub walks: Arc<Walks>,
    workers: Arc<Workers>,
}

impl Observer {
    pub fn new(learner: Arc<Learner>, walks: Arc<Walks>, workers: Arc<Workers>) -> Self {
        learner.prepare();
        Self { learner, processes: Arc::default(), walks, workers }
    }

    pub fn context(&self, thread: u32) -> Context {
        if thread == 0 {
            return Context::program(0);
        }
        let lineage = self.processes.of(thread, self.learner.teacher());
        let asker = self.walks.chain_of(lineage.process()).map_or(lineage.asker, Asker::Walker);
        Context { asker, ..Context::program(thread) }
    }

    /// Called before the request is answered.
    pub fn saw(&self, served: &Filesystem, thread: u32, asked: Asked, began: Instant) {
        let (following, cost) = (served.volume().take_following(), served.volume().take_cost());
        let Some(lineage) =
            self.processes.known(thread).filter(|it| self.walks.chain_of(it.process()).is_none())
        else {
            return;
        };
        let is_pupil = lineage.teacher.is_some() && lineage.teacher == self.learner.teacher();
        // The kernel asks for attributes again after every read, so they matter only where it was made to forget.
        if is_pupil || !matches!(asked, Asked::Attributes(_)) {
            let actor = lineage.actor(matches!(asked, Asked::Read { .. }));
            if self.learner.saw(served, &actor, is_pupil, asked, cost, began.elapsed()) {
                let learner = self.learner.clone();
                self.workers.start(move || learner.relieve());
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
