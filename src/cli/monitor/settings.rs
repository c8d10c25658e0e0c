//! `/etc/annealfs.toml`.

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

const LARGEST_BYTES: u64 = 64 << 10;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Empty for no mail.
    pub mail: String,
    pub hook: Option<PathBuf>,
    pub scrub: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { mail: "root".into(), hook: None, scrub: true }
    }
}

impl Settings {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let mut text = String::new();
            match File::open(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => 0,
                file => file?.take(LARGEST_BYTES + 1).read_to_string(&mut text)?,
            };
            ensure!(text.len() as u64 <= LARGEST_BYTES, "it is larger than 64 KiB");
            let settings: Self = toml::from_str(&text).map_err(|error: toml::de::Error| {
                let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
                anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message().replace('\n', ", "))
            })?;
            ensure!(!settings.mail.contains(char::is_control), "`mail` must be one line");
            Ok(settings)
        };
        read().with_context(|| format!("{} is passed over", path.display()))
    }
}
