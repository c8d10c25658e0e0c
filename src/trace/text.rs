//! Turns text as any system saves it into UTF-8 lines of bounded length that end in `\n`.

use std::io::{self, BufRead, Read};

const LONGEST_LINE_BYTES: usize = 1 << 16;
const CHUNK_BYTES: u64 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Encoding {
    /// UTF-8 or a code page: they agree on all that a trace's values are written in.
    Bytes,
    Wide {
        unit_bytes: usize,
        big_endian: bool,
    },
}

impl Encoding {
    /// Goes by the byte-order mark, or else by where the zero bytes of the first characters are.
    fn of(start: &[u8]) -> Self {
        let wide = |unit_bytes, big_endian| Self::Wide { unit_bytes, big_endian };
        match start {
            [0xff, 0xfe, 0, 0, ..] | [1..=127, 0, 0, 0, 1..=127, 0, 0, 0, ..] => wide(4, false),
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=127, 0, 0, 0, 1..=127, ..] => wide(4, true),
            [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, ..] => wide(2, false),
            [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, ..] => wide(2, true),
            _ => Self::Bytes,
        }
    }

    /// A surrogate pair becomes two replacement characters: no value in a trace needs one.
    fn decode(self, raw: Vec<u8>) -> Vec<u8> {
        let Self::Wide { unit_bytes, big_endian } = self else { return raw };
        let shift_in = |code: u32, &byte: &u8| code << 8 | u32::from(byte);
        let characters = raw.chunks(unit_bytes).map(|unit| {
            let code =
                if big_endian { unit.iter().fold(0, shift_in) } else { unit.iter().rfold(0, shift_in) };
            char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)
        });
        characters.collect::<String>().into_bytes()
    }
}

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
        const END_OF_FILE_MARK: u8 = 0x1a;
        let mut raw = Vec::with_capacity(CHUNK_BYTES as usize);
        self.input.by_ref().take(CHUNK_BYTES).read_to_end(&mut raw)?;
        let more = !raw.is_empty();
        if raw.is_empty() && self.line_bytes > 0 {
            self.ready = vec![b'\n'];
        } else {
            self.ready = self.encoding.get_or_insert_with(|| Encoding::of(&raw)).decode(raw);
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
