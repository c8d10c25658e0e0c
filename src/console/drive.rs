//! The drive that `--drive`, `drive=` and `emulate=` name.

use crate::drive::Profile;
use crate::trace::{decode_text, decode_text_lossy};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{ErrorKind, Read};

const LONGEST_PROFILE_BYTES: u64 = 1 << 20;

/// A built-in profile by its name, or else one from a file such as `annealfs probe` writes.
pub fn load(name_or_file: &str) -> Result<Profile> {
    if let Some(profile) = Profile::named(name_or_file) {
        return Ok(profile);
    }
    let mut bytes = Vec::new();
    match File::open(name_or_file)
        .and_then(|file| file.take(LONGEST_PROFILE_BYTES + 1).read_to_end(&mut bytes))
    {
        Err(error) if error.kind() == ErrorKind::NotFound => bail!(
            "`{name_or_file}` is neither a profile file nor a known drive; choose from {}",
            Profile::NAMES.join(", ")
        ),
        result => result.with_context(|| format!("cannot read the drive profile {name_or_file}"))?,
    };
    parse(&bytes).with_context(|| format!("{name_or_file} is not a drive profile"))
}

fn parse(bytes: &[u8]) -> Result<Profile> {
    ensure!(!bytes.is_empty(), "it is empty");
    ensure!(bytes.len() as u64 <= LONGEST_PROFILE_BYTES, "it is larger than 1 MiB");
    let text = decode_text(bytes).or_else(|_| {
        // Only comments and the name can hold other letters than ASCII's.
        let note = "note: the drive profile is not Unicode, so some letters are lost; save it as UTF-8";
        decode_text_lossy(bytes).inspect(|_| eprintln!("{note}"))
    })?;
    Ok(Profile::from_toml(&text)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_reads_alike_however_it_was_saved() {
        let (profile, text) = (Profile::default(), Profile::default().to_toml());
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let code_page = [b"# mesur\xe9\n", text.as_bytes(), b"\x1a"].concat();
        for bytes in [windows.into_bytes(), utf16, code_page, text.replace('\n', "\r").into_bytes()] {
            assert_eq!(parse(&bytes).unwrap(), profile);
        }
        assert!(parse(b"\x7fELF\0\0").unwrap_err().to_string().contains("binary data"));
    }
}
