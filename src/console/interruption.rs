//! Ctrl-C as an error, for work that stops between two steps and cleans up.

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const SIGNALS: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];

pub struct Interruption(Arc<AtomicBool>);

impl Interruption {
    /// From now on, Ctrl-C or a request to terminate is noted in place of ending the process.
    pub fn watch() -> io::Result<Self> {
        let flag = Arc::new(AtomicBool::new(false));
        for signal in SIGNALS {
            signal_hook::flag::register(signal, flag.clone())?;
        }
        Ok(Self(flag))
    }

    /// From now on, they end the process with `code`.
    pub fn exit_at_once(code: u8) -> io::Result<()> {
        let exit = |signal| {
            signal_hook::flag::register_conditional_shutdown(signal, code.into(), Arc::new(true.into()))
        };
        SIGNALS.into_iter().try_for_each(|signal| exit(signal).map(drop))
    }

    /// Fails with [`ErrorKind::Interrupted`] once the process has been asked to stop.
    pub fn check(&self) -> io::Result<()> {
        if self.0.load(Relaxed) { Err(io::Error::new(ErrorKind::Interrupted, "interrupted")) } else { Ok(()) }
    }
}
