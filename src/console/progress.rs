//! Progress bars for long work. They show on a terminal and never in a pipe.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar on standard error that goes away when it is dropped.
pub fn bar(what: &'static str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}% {eta}");
    ProgressBar::new(total)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(what)
        .with_finish(ProgressFinish::AndClear)
}
