//! Listings, above all while entries come and go.

use crate::calls::*;
use crate::support::image::Image;
use rustix::fs::{FileType, RawDir, SeekFrom};
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

fn directory_of(parent: &Path, count: usize) -> (PathBuf, Vec<String>) {
    let directory = tempfile::tempdir_in(parent).unwrap().keep();
    let names: Vec<String> = (0..count).map(|number| format!("f{number:05}")).collect();
    names.iter().for_each(|name| make_node(directory.join(name), FileType::RegularFile, 0));
    (directory, names)
}

/// The next few names but `.` and `..`, each with the offset after it, from one system call.
fn next_batch(directory: &File) -> Vec<(String, u64)> {
    let mut buffer = [MaybeUninit::uninit(); 1000];
    let (mut reader, mut batch) = (RawDir::new(directory, &mut buffer), Vec::new());
    while let Some(entry) = reader.next() {
        let entry = entry.unwrap();
        batch.push((entry.file_name().to_str().unwrap().to_owned(), entry.next_entry_cookie()));
        if reader.is_buffer_empty() {
            break;
        }
    }
    batch.retain(|(name, _)| name != "." && name != "..");
    batch
}

/// The rest of a listing, read a few entries at a time.
fn listing(directory: &File) -> impl Iterator<Item = String> {
    let batches = std::iter::repeat_with(|| next_batch(directory)).take_while(|batch| !batch.is_empty());
    batches.flatten().map(|(name, _)| name)
}

#[test]
fn changing_each_entry_as_it_is_listed_skips_and_repeats_none() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    let changes: [fn(PathBuf); 4] = [
        |path| fs::remove_file(path).unwrap(),
        |path| fs::rename(&path, path.with_extension("renamed")).unwrap(),
        |path| fs::write(path.with_extension("added"), "").unwrap(),
        |path| {
            fs::write(path.with_extension("new"), "")
                .and(fs::rename(path.with_extension("new"), path))
                .unwrap()
        },
    ];
    for (change, is_cached) in changes.into_iter().flat_map(|change| [(change, false), (change, true)]) {
        let (directory, expected) = directory_of(&mount, 400);
        if is_cached {
            names(&directory);
        }
        let opened = File::open(&directory).unwrap();
        let seen: Vec<_> = listing(&opened).take(1000).inspect(|name| change(directory.join(name))).collect();
        assert_eq!(seen, expected);
    }
    finish(&image, mount);
}

/// The kernel keeps a listing in pages of 128 such entries, and treats a full last page differently.
#[test]
fn a_listing_goes_on_after_changes_and_another_programs_listing() {
    needs!();
    let image = Image::new("32M");
    let mount = image.mount();
    for (count, removes) in (252..258).flat_map(|count| [(count, false), (count, true)]) {
        let (directory, expected) = directory_of(&mount, count);
        names(&directory);
        let opened = File::open(&directory).unwrap();
        let mut seen: Vec<String> = next_batch(&opened).into_iter().map(|(name, _)| name).collect();
        match removes {
            true => fs::remove_file(directory.join(seen.last().unwrap())).unwrap(),
            false => fs::write(directory.join("added"), "").unwrap(),
        }
        assert_eq!(names(&directory).len(), if removes { count - 1 } else { count + 1 });
        seen.extend(listing(&opened).filter(|name| name != "added"));
        assert!(seen == expected, "{} of {count} were listed; removes: {removes}", seen.len());
    }
}

#[test]
fn a_listing_can_be_resumed_from_any_offset_and_rewound() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let (directory, expected) = directory_of(&mount, 200);
    let opened = File::open(&directory).unwrap();
    let start = next_batch(&opened);
    start.iter().for_each(|(name, _)| fs::remove_file(directory.join(name)).unwrap());
    let again = File::open(&directory).unwrap();
    rustix::fs::seek(&again, SeekFrom::Start(start[3].1)).unwrap();
    assert_eq!(listing(&again).collect::<Vec<_>>(), expected[start.len()..]);
    fs::write(directory.join("late"), "").unwrap();
    rustix::fs::seek(&again, SeekFrom::Start(0)).unwrap();
    assert_eq!(listing(&again).last().unwrap(), "late");
}

#[test]
fn a_directory_larger_than_the_cache_is_listed_and_searched() {
    needs!();
    let image = Image::new("64M");
    let mount = image.mount_with("cache=1M");
    let (directory, expected) = directory_of(&mount, 6000);
    finish(&image, mount);
    let _mount = image.mount_with("cache=1M");
    assert!(expected.iter().rev().step_by(7).all(|name| directory.join(name).is_file()));
    let entries: Vec<_> = fs::read_dir(&directory).unwrap().map(Result::unwrap).collect();
    assert!(entries.iter().map(|entry| entry.file_name().into_string().unwrap()).eq(expected));
    assert!(entries.iter().all(|entry| entry.ino() == stat(entry.path()).ino()));
}

#[test]
fn the_dots_follow_a_moved_directory() {
    needs!();
    let image = Image::new("16M");
    let mount = image.mount();
    let dots = |path: &str| -> Vec<u64> {
        let entries = rustix::fs::Dir::read_from(File::open(mount.join(path)).unwrap()).unwrap();
        entries.map(|entry| entry.unwrap().ino()).collect()
    };
    let ino = |path| stat(mount.join(path)).ino();
    ["old/moved", "new"].iter().for_each(|name| fs::create_dir_all(mount.join(name)).unwrap());
    assert_eq!(dots("old/moved"), [ino("old/moved"), ino("old")]);
    fs::rename(mount.join("old/moved"), mount.join("new/moved")).unwrap();
    assert_eq!(dots("new/moved"), [ino("new/moved"), ino("new")]);
}
