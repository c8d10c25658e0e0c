//! Each folder of `src` uses only the folders below it, and none of what it must not know.

use crate::support::machine::isolate;
use std::fs;
use std::path::{Path, PathBuf};

const IMPURE: &[&str] =
    &["std::fs", "std::net", "std::thread", "std::time", "rustix", "libc", "crossbeam_channel"];

/// From the ground up: each folder, and the paths that it must not use although they lie below it.
const LAYERS: [(&str, &[&str]); 20] = [
    ("address", &[]),
    ("system", &[]),
    ("drive", &["std::fs", "std::io::Read", "std::io::Write", "rustix", "libc"]),
    ("trace", &[]),
    ("layout", IMPURE),
    ("ahead", IMPURE),
    ("learn", IMPURE),
    ("lineage", &[]),
    ("device", &["crate::trace", "crate::layout", "crate::ahead", "crate::learn", "crate::lineage"]),
    ("volume", &["crate::lineage"]),
    (
        "fs",
        &[
            "crate::address::Physical",
            "crate::address::Position",
            "crate::layout::Placement",
            "crate::address::Cylinder",
            "crate::address::Slot",
        ],
    ),
    ("scrub", &[]),
    ("adapt", &[]),
    ("lab", &["crate::volume", "crate::fs", "crate::scrub", "crate::adapt"]),
    ("walker", &["crate::device", "crate::volume", "crate::fs", "crate::adapt"]),
    ("fuse", &["zerocopy", "crate::fs::tree", "crate::fs::blob", "crate::fs::file::extent"]),
    ("host", &[]),
    ("console", &[]),
    ("daemon", &["zerocopy", "crate::fs::tree", "crate::fs::blob", "crate::fs::file::extent"]),
    ("cli", &["zerocopy", "fuser", "crate::fs::tree", "crate::fs::blob", "crate::fs::file::extent"]),
];

/// Every path that the code names, with the groups of `use` spelled out.
fn paths(code: &str) -> Vec<String> {
    let code: Vec<&str> = code.lines().map(|line| line.split("//").next().unwrap_or_default()).collect();
    let (mut found, mut groups, mut word) = (Vec::new(), vec![String::new()], String::new());
    for character in code.join("\n").chars().chain([' ']) {
        if character.is_alphanumeric() || "_:".contains(character) {
            word.push(character);
            continue;
        }
        let path = groups.last().cloned().unwrap_or_default() + &std::mem::take(&mut word);
        match character {
            '{' => groups.push(if path.ends_with("::") { path.clone() } else { String::new() }),
            '}' => drop(groups.pop()),
            _ => {}
        }
        found.extend((path.contains("::") && !path.ends_with("::")).then_some(path));
    }
    found
}

/// What the code of a module, `depth` levels below the crate's root, must not use and does.
fn violations(layer: &str, depth: usize, code: &str) -> Vec<String> {
    let place = LAYERS.iter().position(|(name, _)| *name == layer);
    let place = place.unwrap_or_else(|| panic!("src/{layer} has no place among the layers"));
    let mut banned: Vec<String> =
        LAYERS[place + 1..].iter().map(|(above, _)| format!("crate::{above}")).collect();
    banned.extend(LAYERS[place].1.iter().map(|path| path.to_string()));
    banned.extend(matches!(layer, "walker" | "fuse" | "host").then(|| "crate::lab".into()));
    banned.extend(["crate::api", "crate::Image"].map(String::from));
    banned.extend((layer != "fuse").then(|| "fuser".into()));
    let from_root = |path: String| match path.strip_prefix(&"super::".repeat(depth)) {
        Some(rest) => format!("crate::{rest}"),
        None => path,
    };
    let is_banned =
        |path: &String| banned.iter().any(|it| format!("{path}::").starts_with(&format!("{it}::")));
    paths(code).into_iter().map(from_root).filter(is_banned).collect()
}

/// The files under `path` that are not tests.
fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        _ if path.file_stem().is_some_and(|name| name == "tests") => Vec::new(),
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => path.extension().filter(|it| *it == "rs").map(|_| path.into()).into_iter().collect(),
    }
}

#[test]
fn no_import_goes_against_the_layers() {
    isolate();
    let (root, mut found, mut layers) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new(), Vec::new());
    for file in sources(&root) {
        let parts: Vec<&str> =
            file.strip_prefix(&root).unwrap().iter().map(|it| it.to_str().unwrap()).collect();
        let [layer, .., name] = parts[..] else { continue };
        let text = fs::read_to_string(&file).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let mut wrong = violations(layer, parts.len() - usize::from(name == "mod.rs"), code);
        if let ["lab", "baselines", ..] = parts[..] {
            wrong.extend(paths(code).into_iter().filter(|path| IMPURE.iter().any(|it| path.starts_with(it))));
        }
        found.extend(wrong.iter().map(|path| format!("src/{} uses {path}", parts.join("/"))));
        layers.push(layer.to_owned());
    }
    assert!(found.is_empty(), "{found:#?}");
    assert!(LAYERS.iter().all(|(name, _)| layers.iter().any(|seen| seen == name)));
}

#[test]
fn a_wrong_import_is_noticed_however_it_is_written() {
    isolate();
    assert_eq!(violations("volume", 2, "use crate::{device::Device, fs::{Ino}};"), ["crate::fs::Ino"]);
    assert_eq!(violations("volume", 2, "fn f() { super::super::fuse::unmount() }"), ["crate::fuse::unmount"]);
    assert_eq!(violations("fs", 1, "use crate::address::{Block,\n Physical};"), ["crate::address::Physical"]);
    assert_eq!(violations("layout", 1, "use std::{cmp, thread}; // crate::fs"), ["std::thread"]);
}
