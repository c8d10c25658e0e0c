use crate::trace::{decode_text, decode_text_lossy};

const TEXT: &str = "habit café\n\n/games/🎲 1\n";

#[test]
fn a_small_file_decodes_alike_from_every_unicode_form_and_line_end() {
    for mark in ["", "\u{feff}"] {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}\x1a", TEXT.replace('\n', end));
            let forms: [Vec<u8>; 5] = [
                text.clone().into_bytes(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|it| u32::from(it).to_le_bytes()).collect(),
                text.chars().flat_map(|it| u32::from(it).to_be_bytes()).collect(),
            ];
            forms.iter().for_each(|form| assert_eq!(decode_text(form).unwrap(), TEXT));
        }
    }
    assert_eq!(decode_text(b"```text\na\n```\n").unwrap(), "\na\n\n");
}

#[test]
fn what_is_not_unicode_is_refused_with_its_line() {
    let problem = |bytes: &[u8]| decode_text(bytes).unwrap_err().to_string();
    assert!(problem(b"a\r\ncaf\xe9\r\n").starts_with("line 2: expected Unicode"));
    assert!(problem(b"a\0\n\0\x3c\xd8b\0").starts_with("line 2: expected Unicode"));
    assert!(problem(b"a\0b\0c").starts_with("line 1: expected Unicode"));
    assert!(problem(b"\x1f\x8b\x08\0").contains("binary data"));
    assert_eq!(decode_text_lossy(b"caf\xe9").unwrap(), "caf\u{fffd}");
}
