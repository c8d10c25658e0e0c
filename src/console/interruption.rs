//! Ctrl-C as an error, for work that stops between two steps and cleans up.

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct Interruption(Arc<AtomicBool>);

impl Interruption {
    /// From now on, Ctrl-C or a request to terminate is noted in place of ending the process.
    pub fn watch() -> io::Result<Self> {
        let flag = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, flag.clone())?;
        }
        Ok(Self(flag))
    }

    /// Fails with [`ErrorKind::Interrupted`] once the process has been asked to stop.
    pub fn check(&self) -> io::Result<()> {
        if self.0.load(Relaxed) { Err(io::Error::new(ErrorKind::Interrupted, "interrupted")) } else { Ok(()) }
    }
}
