//! The annealfs mounts that the kernel lists.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub image: PathBuf,
    pub directory: PathBuf,
    /// The mount's device number, as `major:minor`.
    pub device: String,
    /// The user who mounted it.
    pub owner: u32,
}

/// The kernel writes blanks and backslashes as three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| byte == b'\\').and_then(|digits| str::from_utf8(digits).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(escaped.unwrap_or(byte));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

fn parse(line: &[u8]) -> Option<Listed> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [_, _, device, _, directory, .., kind, image, options] = fields[..] else { return None };
    let owner =
        str::from_utf8(options).ok()?.split(',').find_map(|option| option.strip_prefix("user_id="))?;
    (kind == super::kernel::TYPE.as_bytes()).then_some(Listed {
        image: unescape(image),
        directory: unescape(directory),
        device: String::from_utf8_lossy(device).into_owned(),
        owner: owner.parse().ok()?,
    })
}

/// Every annealfs mount, the newest last.
pub fn all() -> io::Result<Vec<Listed>> {
    Ok(std::fs::read("/proc/thread-self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The mount at `directory`, also if its daemon is gone.
pub fn at(directory: &Path) -> io::Result<Option<Listed>> {
    // A dead or private mount refuses to be looked at, so then only its parent is resolved.
    let resolved = directory.canonicalize().or_else(|error| {
        let absolute = std::path::absolute(directory)?;
        let (parent, name) = absolute.parent().zip(absolute.file_name()).ok_or(error)?;
        parent.canonicalize().map(|parent| parent.join(name))
    });
    let Ok(resolved) = resolved else { return Ok(None) };
    Ok(all()?.into_iter().rfind(|mount| mount.directory == resolved))
}
