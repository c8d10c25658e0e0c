//! What a person sees of a check: problems, progress and the question whether to repair.

use crate::check::{Observer, Problem, Risk, Stage};
use annealfs::cli::fsck::Options;
use annealfs::console::progress;
use annealfs::console::text::plain;
use indicatif::ProgressBar;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct Console {
    image: String,
    asks: bool,
    bar: RefCell<Option<(Stage, ProgressBar)>>,
    /// Where fsck(8) or an init system reads progress.
    listener: Option<File>,
    is_cancelled: Arc<AtomicBool>,
    /// While it is set, a signal ends the program at once.
    is_waiting: Arc<AtomicBool>,
}

/// A copy of the descriptor that `-C` names, if that is open. fsck(8) negates it for a check that
/// is to stay quiet.
fn listener(descriptor: i32) -> Option<File> {
    // SAFETY: the call takes integers only.
    let is_open = descriptor > 0 && unsafe { libc::fcntl(descriptor, libc::F_GETFD) } >= 0;
    // SAFETY: the descriptor is open, and nothing in this program closes it.
    is_open.then(|| unsafe { BorrowedFd::borrow_raw(descriptor) }.try_clone_to_owned().ok())?.map(File::from)
}

impl Console {
    /// Call it before any file is opened, which could take the number that `-C` names.
    pub fn new(options: &Options) -> io::Result<Self> {
        let listener = options.progress.and_then(listener);
        let (is_cancelled, is_waiting) = (Arc::<AtomicBool>::default(), Arc::new(AtomicBool::new(true)));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(
                signal,
                crate::CANCELLED.into(),
                is_waiting.clone(),
            )?;
            signal_hook::flag::register(signal, is_cancelled.clone())?;
        }
        let image = options.image.display().to_string();
        Ok(Self { image, asks: !options.yes, bar: RefCell::default(), listener, is_cancelled, is_waiting })
    }

    /// From now on a signal only asks the check to stop.
    pub fn defer_signals(&self) {
        self.is_waiting.store(false, Relaxed);
    }

    /// Prints a line. A repair goes on, and keeps its exit code, when nobody reads the output.
    pub fn say(&self, line: &str) {
        self.bar.take();
        let _ = writeln!(io::stdout(), "{}", plain(line));
    }
}

impl Observer for Console {
    fn progress(&self, stage: Stage, done: u64, total: u64) {
        if let Some(mut listener) = self.listener.as_ref() {
            let _ = listener.write_all(format!("{} {done} {total} {}\n", stage as u8, self.image).as_bytes());
            return;
        }
        let mut shown = self.bar.borrow_mut();
        shown.take_if(|(shown, bar)| *shown != stage || bar.length() != Some(total));
        let what = match stage {
            Stage::Tree => "checking metadata",
            Stage::Search => "searching for metadata",
            Stage::Data => "checking file data",
            Stage::Exchanges => "finishing exchanges",
        };
        shown.get_or_insert_with(|| (stage, progress::bar(what, total))).1.set_position(done);
    }

    fn problem(&self, problem: &Problem) {
        self.say(&problem.text);
    }

    fn note(&self, text: &str) {
        self.say(&format!("note: {text}"));
    }

    fn confirm(&self, worst: Risk) -> bool {
        if !self.asks {
            return true;
        }
        self.is_waiting.store(true, Relaxed);
        if self.is_cancelled() {
            // The repair stops before its first write, and says that it was cancelled.
            return true;
        }
        self.say(match worst {
            Risk::Safe => "Repair? Nothing will be lost. [y/N]",
            Risk::Lossy => "Repair, giving up what is listed as gone? [y/N]",
        });
        let answer = io::stdin().lines().next().and_then(Result::ok).unwrap_or_default();
        self.defer_signals();
        matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
    }

    fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }
}
