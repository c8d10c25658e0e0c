//! The encodings in which systems save text, and small files decoded whole.

/// Why bytes are no text.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct NotText {
    line: u64,
    problem: &'static str,
}

/// DOS ends a text with this.
pub(crate) const END_OF_FILE_MARK: u8 = 0x1a;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// UTF-8 or a code page: they agree on all that a trace's values are written in.
    Bytes,
    Wide {
        unit_bytes: usize,
        big_endian: bool,
    },
}

impl Encoding {
    /// Goes by the byte-order mark, or else by where the zero bytes of the first characters are.
    pub fn of(start: &[u8]) -> Self {
        let wide = |unit_bytes, big_endian| Self::Wide { unit_bytes, big_endian };
        match start {
            [0xff, 0xfe, 0, 0, ..] | [1..=127, 0, 0, 0, 1..=127, 0, 0, 0, ..] => wide(4, false),
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=127, 0, 0, 0, 1..=127, ..] => wide(4, true),
            [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, ..] => wide(2, false),
            [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, ..] => wide(2, true),
            _ => Self::Bytes,
        }
    }

    /// `raw` in UTF-8. What is no character in it becomes a byte that UTF-8 does not allow.
    pub fn to_utf8(self, raw: Vec<u8>) -> Vec<u8> {
        let Self::Wide { unit_bytes, big_endian } = self else { return raw };
        let shift_in = |code: u32, &byte: &u8| code << 8 | u32::from(byte);
        let units = raw.chunks_exact(unit_bytes).map(|unit| match big_endian {
            true => unit.iter().fold(0, shift_in),
            false => unit.iter().rfold(0, shift_in),
        });
        let mut utf8 = Vec::with_capacity(raw.len() / unit_bytes);
        let mut push = |character: Option<char>| match character {
            Some(character) => utf8.extend(character.encode_utf8(&mut [0; 4]).bytes()),
            None => utf8.push(0xff),
        };
        match unit_bytes {
            2 => char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).for_each(&mut push),
            _ => units.map(char::from_u32).for_each(&mut push),
        }
        if !raw.len().is_multiple_of(unit_bytes) {
            push(None);
        }
        utf8
    }
}

/// A small file in UTF-8, UTF-16 or UTF-32, as a text whose lines end in `\n` and keep their numbers.
/// Byte-order marks, DOS's end mark and the fences around pasted text are gone. A code page is
/// refused, because nothing says which one it is.
pub fn decode_text(bytes: &[u8]) -> Result<String, NotText> {
    decode(bytes, |line| match str::from_utf8(line) {
        Ok(line) => Ok(line.into()),
        Err(_) => Err("expected Unicode text, found a code page or damage; save the file as UTF-8"),
    })
}

/// Like [`decode_text`], for a file in which only ASCII matters: a code page's other letters become `�`.
pub fn decode_text_lossy(bytes: &[u8]) -> Result<String, NotText> {
    decode(bytes, |line| Ok(String::from_utf8_lossy(line).into()))
}

fn decode(bytes: &[u8], decode_line: fn(&[u8]) -> Result<String, &'static str>) -> Result<String, NotText> {
    let mut utf8 = Encoding::of(bytes).to_utf8(bytes.to_vec());
    utf8.pop_if(|last| *last == END_OF_FILE_MARK);
    let mut before = 0;
    utf8.retain(|&byte| (std::mem::replace(&mut before, byte), byte) != (b'\r', b'\n'));
    let mut whole = String::new();
    for (bytes, line) in utf8.split(|byte| b"\r\n".contains(byte)).zip(1..) {
        let text =
            if bytes.contains(&0) { Err("expected text, found binary data") } else { decode_line(bytes) };
        let text = text.map_err(|problem| NotText { line, problem })?;
        let text = text.trim_start_matches('\u{feff}');
        whole.extend([if line > 1 { "\n" } else { "" }, if text.starts_with("```") { "" } else { text }]);
    }
    Ok(whole)
}
