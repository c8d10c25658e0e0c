//! Tells the adapter which program asks for what.

mod processes;

use crate::adapt::Adapter;
use crate::fs::habit::Demand;
use crate::volume::Requester;
use processes::Processes;
use std::path::Path;
use std::sync::Arc;

pub(super) struct Observer {
    processes: Processes,
}

impl Observer {
    pub fn new(_adapter: Arc<Adapter>, _directory: &Path) -> Self {
        Self { processes: Processes::new() }
    }

    /// Gives it the means to make the kernel drop what it has cached.
    pub fn connect(&self, _notifier: Arc<std::sync::OnceLock<fuser::Notifier>>) {}

    pub fn requester(&self, thread: u32) -> Requester {
        Requester::new(self.processes.of(thread))
    }

    /// Called before the demand is answered.
    pub fn saw(&self, _thread: u32, _demand: Demand) {}

    /// Called before the filesystem is unmounted or remounted, or may be about to be.
    pub fn let_go(&self) {}
}
