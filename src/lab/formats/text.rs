//! Turns text as any system saves it into UTF-8 lines of bounded length that end in `\n`.

use crate::trace::encoding::{END_OF_FILE_MARK, Encoding};
use std::io::{self, BufRead, Read};

const LONGEST_LINE_BYTES: usize = 1 << 16;
const CHUNK_BYTES: u64 = 1 << 16;

pub(super) struct Text<R> {
    input: R,
    encoding: Option<Encoding>,
    ready: Vec<u8>,
    consumed: usize,
    after_return: bool,
    lines: u64,
    line_bytes: usize,
}

impl<R: Read> Text<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            encoding: None,
            ready: Vec::new(),
            consumed: 0,
            after_return: false,
            lines: 0,
            line_bytes: 0,
        }
    }

    /// Returns false at the end of the input.
    fn refill(&mut self) -> io::Result<bool> {
        let mut raw = Vec::with_capacity(CHUNK_BYTES as usize);
        self.input.by_ref().take(CHUNK_BYTES).read_to_end(&mut raw)?;
        let more = !raw.is_empty();
        if raw.is_empty() && self.line_bytes > 0 {
            self.ready = vec![b'\n'];
        } else {
            // A surrogate pair that two chunks share is lost, but no value in a trace needs one.
            self.ready = self.encoding.get_or_insert_with(|| Encoding::of(&raw)).to_utf8(raw);
        }
        self.consumed = 0;
        if self.after_return || self.ready.contains(&b'\r') || self.ready.contains(&END_OF_FILE_MARK) {
            self.ready.retain_mut(|byte| {
                let follows_return = std::mem::replace(&mut self.after_return, *byte == b'\r');
                let kept = *byte != END_OF_FILE_MARK && !(*byte == b'\n' && follows_return);
                if *byte == b'\r' {
                    *byte = b'\n';
                }
                kept
            });
        }
        self.count_lines()?;
        Ok(more)
    }

    /// Only a line that began in an earlier chunk can be longer than a chunk.
    fn count_lines(&mut self) -> io::Result<()> {
        let ends_line = |byte: &u8| *byte == b'\n';
        self.line_bytes += self.ready.iter().position(ends_line).unwrap_or(self.ready.len());
        if self.line_bytes > LONGEST_LINE_BYTES {
            let problem =
                format!("line {}: expected a line of a trace, found one of over 64 KiB", self.lines + 1);
            return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
        }
        if let Some(unfinished_bytes) = self.ready.iter().rev().position(ends_line) {
            self.line_bytes = unfinished_bytes;
            self.lines += self.ready.iter().filter(|byte| ends_line(byte)).count() as u64;
        }
        Ok(())
    }
}

impl<R: Read> BufRead for Text<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.ready.len() && self.refill()? {}
        Ok(&self.ready[self.consumed..])
    }

    fn consume(&mut self, amount: usize) {
        self.consumed += amount;
    }
}

impl<R: Read> Read for Text<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

/// A line or cell without the spaces, quotes and invisible marks around it.
pub(super) fn trim(text: &str) -> &str {
    let plain = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_alphanumeric);
    if plain(text.as_bytes().first()) && plain(text.as_bytes().last()) {
        return text;
    }
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}' | '\u{200b}'))
}

/// A comment, or the fence around pasted text. A spreadsheet's `#REF!` or `####` is neither.
pub(super) fn is_remark(text: &str) -> bool {
    let text = trim(text);
    text == "#" || text.starts_with("# ") || text.starts_with("```")
}
