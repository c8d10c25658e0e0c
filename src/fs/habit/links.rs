//! Follows an upgrade that puts a new version beside the old one and points a symlink at it.

use crate::learn::{MOST_TEXT_BYTES, Path, Step, check_path};

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// Where `target` leads from the link at `link`, going by the names alone.
fn destination<'a>(link: &'a [u8], target: &'a [u8]) -> Option<Vec<&'a [u8]>> {
    let mut path: Vec<&[u8]> = if target.starts_with(b"/") { Vec::new() } else { names(link).collect() };
    path.pop();
    for name in names(target) {
        if name == b".." { _ = path.pop()? } else { path.push(name) }
    }
    Some(path)
}

fn joined(names: &[&[u8]]) -> Vec<u8> {
    names.iter().flat_map(|name| [&b"/"[..], name]).flatten().copied().collect()
}

fn below<'a>(path: &'a [u8], top: &[u8]) -> Option<&'a [u8]> {
    path.strip_prefix(top).filter(|rest| rest.first().is_none_or(|&byte| byte == b'/'))
}

/// Moves the steps that lie where the link led to where it leads now.
pub(super) fn retarget(steps: &mut [Step], link: &[u8], old: &[u8], new: &[u8]) -> Option<()> {
    let (from, to) = (destination(link, old)?, destination(link, new)?);
    // An absolute target begins with the mount point, which is whatever must be left off for it to be known.
    let is_known = |&skipped: &usize| {
        let top = joined(&from[skipped..]);
        steps.iter().any(|step| below(&step.path, &top).is_some())
    };
    let skipped = (0..if old.starts_with(b"/") { from.len() } else { from.len().min(1) }).find(is_known)?;
    let to = match (old.starts_with(b"/"), new.starts_with(b"/")) {
        (true, true) => to.strip_prefix(&from[..skipped])?,
        (_, false) => &to,
        (false, true) => return None,
    };
    let (from, to) = (joined(&from[skipped..]), joined(to));
    let bytes: usize = steps.iter().map(|step| step.path.len() + to.len().saturating_sub(from.len())).sum();
    (bytes <= 2 * MOST_TEXT_BYTES).then_some(())?;
    for step in steps.iter_mut().filter(|step| *step.path != *link) {
        let moved = below(&step.path, &from).map(|rest| Path::from([&to[..], rest].concat()));
        step.path = moved.filter(|path| check_path(path).is_ok()).unwrap_or(step.path.clone());
    }
    Some(())
}
