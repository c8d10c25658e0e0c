//! Why a trace could not be read.

/// Each message names the place and what was expected there.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("line {line}: {problem}")]
    Line { line: u64, problem: String },
    #[error("blktrace record {record}: {problem}")]
    Record { record: u64, problem: String },
    #[error("the trace holds no reads or writes")]
    Empty,
    #[error("this is {0}; unpack it, or save it as CSV (gzip is the only packing that is read directly)")]
    Packed(&'static str),
    #[error("the trace has no device `{wanted}`; it holds {held}")]
    NoSuchDevice { wanted: String, held: String },
    #[error("the devices together span more than 1 EiB; choose one of them")]
    DevicesTooLarge,
    #[error(
        "the trace holds more than {0} requests, the most that there is memory for; use a part of it, or one --device"
    )]
    TooManyRequests(u64),
    #[error("the trace names more devices than the limit of {0}, or one whose name is longer than {0} bytes")]
    TooManyDevices(usize),
}

/// A problem with one value, before its place is known.
pub(super) fn expected(what: &str, found: &str) -> String {
    const SHOWN: usize = 60;
    if found.is_empty() {
        return format!("expected {what}, found nothing");
    }
    let more = if found.chars().nth(SHOWN).is_some() { "…" } else { "" };
    let shown: String =
        found.chars().take(SHOWN).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    format!("expected {what}, found `{shown}{more}`")
}
