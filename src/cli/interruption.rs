//! Ctrl-C as an error, for work that stops between two steps and cleans up.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct Interruption(Arc<AtomicBool>);

impl Interruption {
    pub fn watch() -> io::Result<Self> {
        super::progress::interruption().map(Self)
    }

    /// Fails with [`ErrorKind::Interrupted`] once the process has been asked to stop.
    pub fn check(&self) -> io::Result<()> {
        if self.0.load(Relaxed) { Err(io::Error::new(ErrorKind::Interrupted, "interrupted")) } else { Ok(()) }
    }
}
