//! The images of earlier formats keep opening, and those of later ones are refused.

use crate::check::Mode;
use crate::listing::list;
use crate::raw::{self, Disk, open, volume};
use crate::repairing::{assert_clean, run};
use crate::sample::{self, SHALLOW};
use crate::support::image::Image;
use crate::support::machine::{Need, has};
use crate::support::programs::{Outcome, program};
use annealfs::fs::FileKind;
use annealfs::fs::store::recover;
use annealfs::volume::{FORMAT_VERSION, Superblock};
use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Once;

fn path(version: u32, extension: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("images/v{version}.{extension}"))
}

/// One line for each name, with the offset and hash of each block that is not zeros.
fn manifest(disk: &Disk) -> String {
    let mut text = String::new();
    for (path, item) in list(disk).unwrap() {
        text += &format!("{path}\t{:?} inode={} size={} {}", item.kind, item.ino.0, item.size, item.facts);
        item.blocks.iter().for_each(|(offset, hash)| text += &format!(" @{offset}={:016x}", hash.unwrap()));
        text += "\n";
    }
    text
}

fn write_present_format() {
    let disk = sample::crashed(SHALLOW);
    let mut image =
        GzEncoder::new(File::create(path(FORMAT_VERSION, "img.gz")).unwrap(), Compression::best());
    image.write_all(&raw::to_bytes(&disk)).and_then(|()| image.finish()).unwrap();
    std::fs::write(path(FORMAT_VERSION, "manifest"), manifest(&disk)).unwrap();
}

/// Each format's image and manifest.
fn images() -> impl Iterator<Item = (Disk, String)> {
    static WRITING: Once = Once::new();
    if std::env::var_os("ANNEALFS_WRITE_IMAGE").is_some() {
        WRITING.call_once(write_present_format);
    }
    (1..=FORMAT_VERSION).map(|version| {
        let mut bytes = Vec::new();
        GzDecoder::new(File::open(path(version, "img.gz")).unwrap()).read_to_end(&mut bytes).unwrap();
        (raw::from_bytes(&bytes), std::fs::read_to_string(path(version, "manifest")).unwrap())
    })
}

#[test]
fn each_image_has_a_permuted_map_hot_blocks_a_journal_and_every_kind_of_inode() {
    for (disk, _) in images() {
        let volume = volume(&disk, false);
        let placement = volume.current_placement();
        assert!(!placement.map.displaced().is_empty() && placement.hot.blocks() > 0);
        assert!(recover(&volume).unwrap().records > 0);
        let kinds: BTreeSet<u32> = list(&disk).unwrap().values().map(|item| item.kind as u32).collect();
        assert_eq!(kinds, (0..16).filter(|&code| FileKind::from_code(code).is_some()).collect());
    }
}

#[test]
fn each_image_matches_its_manifest_before_and_after_recovery() {
    for (disk, expected) in images() {
        assert_eq!(manifest(&disk), expected);
        assert_clean(&disk, "as stored");
        let checked = raw::copy(&disk);
        assert_eq!(run(&checked, Mode::Preen).exit_code(), 0);
        open(&disk, true).unwrap().close().unwrap();
        for recovered in [checked, disk] {
            assert_eq!(manifest(&recovered), expected);
            assert_clean(&recovered, "recovered");
        }
    }
}

#[test]
fn each_image_mounts_and_takes_a_change() {
    for (disk, _) in images().filter(|_| has(&[Need::Fuse])) {
        let image = Image::absent();
        raw::save(&disk, &image.path);
        let mount = image.mount();
        if has(&[Need::Root]) {
            assert_eq!(std::fs::copy(mount.join("odd/symlink"), mount.join("copy")).unwrap(), 50_000);
        }
        mount.unmount();
        image.check();
    }
}

fn version(disk: &Disk) -> u32 {
    Superblock::read(&**disk).unwrap().version.get()
}

/// Format 1's image, in which the homes of the hot blocks are spoilt, as any write to them left them stale.
fn with_stale_homes() -> (Disk, String) {
    let (disk, expected) = images().next().unwrap();
    let placement = volume(&disk, false).current_placement();
    let homes = placement.hot.runs().iter().flat_map(|run| run.home.chunks(1));
    homes.for_each(|home| raw::overwrite(&disk, placement.locate(home)[0].start));
    (disk, expected)
}

#[test]
fn only_opening_for_writing_upgrades() {
    let (disk, expected) = with_stale_homes();
    let before = raw::to_bytes(&disk);
    assert_eq!(manifest(&disk), expected);
    assert_clean(&disk, "format 1");
    assert!(raw::to_bytes(&disk) == before && version(&disk) == 1);
    open(&disk, true).unwrap().close().unwrap();
    assert_eq!((version(&disk), manifest(&disk)), (FORMAT_VERSION, expected));
}

#[test]
fn an_upgrade_that_is_cut_after_any_write_loses_nothing() {
    let (original, expected) = with_stale_homes();
    for writes in 0.. {
        let disk = raw::copy(&original);
        disk.lose_power_after(writes);
        let is_done = open(&disk, true).is_ok_and(|filesystem| filesystem.close().is_ok());
        for loss in 0..4 {
            let cut: Disk = disk.after_power_cut(writes * 4 + loss).into();
            assert_eq!(manifest(&cut), expected, "read-only, after {writes} writes");
            open(&cut, true).unwrap().close().unwrap();
            assert_eq!(
                (version(&cut), manifest(&cut)),
                (FORMAT_VERSION, expected.clone()),
                "after {writes} writes"
            );
            assert_clean(&cut, "upgraded");
        }
        if is_done {
            return assert!(writes > 5);
        }
    }
}

#[test]
fn a_slot_that_cannot_be_read_in_an_upgrade_does_not_bring_a_stale_node_back() {
    let (disk, expected) = images().next().unwrap();
    let old = volume(&disk, false);
    let root = annealfs::fs::store::Anchor::read(&old).unwrap().root.home();
    disk.spoil(old.locate(annealfs::address::Span::new(root, 1))[0].start.offset());
    let upgraded = volume(&disk, true);
    assert_eq!(raw::read(&disk, raw::locate(&upgraded, root)), [0; 4096]);
    assert_eq!(manifest(&disk), expected);
}

fn is_refused(words: &str, change: fn(&mut Superblock)) {
    let (disk, image) = (sample::empty(), Image::absent());
    let mut superblock = (*volume(&disk, false).superblock()).clone();
    change(&mut superblock);
    superblock.write(&*disk).unwrap();
    raw::save(&disk, &image.path);
    program("fsck-annealfs").arg("-fy").arg(&image.path).is_refused(words);
    image.mount_command("rw").is_refused(words);
    assert!(std::fs::read(&image.path).unwrap() == raw::to_bytes(&disk));
}

#[test]
fn a_newer_format_is_refused_by_its_number() {
    is_refused("format version 1000 is newer", |superblock| superblock.version = 1000.into());
}

#[test]
fn an_unknown_incompatible_feature_is_refused_by_its_name() {
    is_refused("the feature `compression`", |superblock| {
        superblock.incompatible = (1 << 5).into();
        superblock.feature_names[5][..11].copy_from_slice(b"compression");
    });
}

#[test]
fn an_unknown_compatible_feature_is_ignored() {
    let disk = sample::clean(SHALLOW);
    let mut superblock = (*volume(&disk, false).superblock()).clone();
    superblock.compatible = (1 << 5).into();
    superblock.write(&*disk).unwrap();
    assert_clean(&disk, "compatible");
}
