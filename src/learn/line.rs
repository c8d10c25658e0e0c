//! One step as a line of text, which is how habits are stored, shown and shipped.

use super::step::{Ask, Path, Step};
use crate::address::BLOCK_BYTES;
use std::fmt::Write;

const ARROW: &str = " -> ";
const LONGEST_NAME: usize = 255;
pub const LONGEST_PATH: usize = 4095;

/// Writes as `\xNN` what a terminal, an editor or this grammar would take for something else.
fn escape(text: &mut String, bytes: &[u8]) {
    let hex =
        |text: &mut String, bytes: &[u8]| bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    let mut done = 0;
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            let own = &bytes[done..][..letter.len_utf8()];
            let is_inner_space = letter == ' ' && done > 0 && done + 1 < bytes.len();
            let is_plain = letter.is_ascii_graphic() || letter.is_alphanumeric() || is_inner_space;
            if is_plain && !"\\>".contains(letter) {
                text.push(letter)
            } else {
                hex(text, own)
            }
            done += own.len();
        }
        hex(text, chunk.invalid());
        done += chunk.invalid().len();
    }
}

fn unescape(text: &str) -> Result<Vec<u8>, String> {
    let mut parts = text.split('\\');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digits = part.strip_prefix('x').and_then(|rest| rest.get(..2)).filter(|it| !it.starts_with('+'));
        let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(byte.ok_or("a backslash must begin an escape such as \\x5c; names are separated by /")?);
        bytes.extend_from_slice(&part.as_bytes()[3..]);
    }
    Ok(bytes)
}

/// Whether `path` stays inside the volume.
pub fn check_path(path: &[u8]) -> Result<(), &'static str> {
    let mut names = path.split(|&byte| byte == b'/');
    if names.next() != Some(b"") {
        return Err("a path starts with /, which is the root of the volume");
    }
    match names.find(|name| matches!(*name, b"" | b"." | b"..") || name.len() > LONGEST_NAME) {
        Some(name) if name.len() > LONGEST_NAME => Err("a name is longer than 255 bytes"),
        Some(_) => Err("a path may not hold `.`, `..` or an empty name"),
        None if path.len() > LONGEST_PATH => Err("the path is longer than 4095 bytes"),
        None if path.contains(&0) => Err("a path may not hold a zero byte"),
        None => Ok(()),
    }
}

fn parse_path(text: &str) -> Result<Path, String> {
    if text.is_empty() {
        return Err("the path is missing".into());
    }
    let path = unescape(text.strip_suffix('/').unwrap_or(text))?;
    Ok(check_path(&path).map(|()| path.into())?)
}

pub(super) fn write_step(text: &mut String, step: &Step) {
    match &step.ask {
        Ask::Look => text.push_str("look "),
        Ask::Stat => text.push_str("stat "),
        Ask::List => text.push_str("list "),
        Ask::Link(_) => text.push_str("link "),
        Ask::Read { blocks, to_end } => {
            let [start, end] = [blocks.start, blocks.end].map(|block| block.saturating_mul(BLOCK_BYTES));
            _ = write!(text, "read {start}-{end}{} ", if *to_end { "+" } else { "" });
        }
    }
    escape(text, if step.path.is_empty() { b"/" } else { &step.path });
    if let Ask::Link(target) = &step.ask {
        text.push_str(ARROW);
        escape(text, target);
    }
    text.push('\n');
}

/// The first word, and the rest.
pub(super) fn split(line: &str) -> (&str, &str) {
    line.split_once(char::is_whitespace).map_or((line, ""), |(word, rest)| (word, rest.trim_start()))
}

fn parse_range(text: &str) -> Option<Ask> {
    let (start, end) = text.strip_suffix('+').unwrap_or(text).split_once('-')?;
    let (start, end) = (start.parse::<u64>().ok()?, end.parse::<u64>().ok()?);
    let blocks = start / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES);
    (start <= end).then_some(Ask::Read { blocks, to_end: text.ends_with('+') })
}

pub(super) fn parse_step(line: &str) -> Result<Step, String> {
    let (ask, path) = match split(line) {
        ("look", path) => (Ask::Look, path),
        ("stat", path) => (Ask::Stat, path),
        ("list", path) => (Ask::List, path),
        ("link", rest) => {
            let (path, target) = rest.split_once(ARROW).ok_or("expected `link PATH -> TARGET`")?;
            (Ask::Link(unescape(target.trim())?.into()), path.trim())
        }
        ("read", rest) => {
            let (range, path) = split(rest);
            (
                parse_range(range)
                    .ok_or("expected `read START-END PATH`, with START and END in bytes and in order")?,
                path,
            )
        }
        (word, _) => {
            let word: String = word.escape_debug().take(40).collect();
            return Err(format!(
                "`{word}` is none of habit, program, starts, look, stat, list, link and read"
            ));
        }
    };
    Ok(Step { path: parse_path(path)?, ask })
}
