//! A filesystem on a disk in memory, and ways to damage it behind its back.

use crate::support::noise;
use annealfs::address::{BLOCK_SIZE, Block, Span};
use annealfs::device::{Device, MemoryDevice};
use annealfs::fs::file::extent;
use annealfs::fs::tree::{Kind, Nodes, Pointer};
use annealfs::fs::{self, FileKind, Filesystem, Ino, New};
use annealfs::scrub::{self, Event, Finding, Outcome};
use annealfs::volume::{self, Format, Supervisor};
use parking_lot::Mutex;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const SIZE: u64 = 64 << 20;

/// Notes where it is read, and can refuse writes.
pub struct Disk {
    pub memory: MemoryDevice,
    pub reads: Mutex<Vec<(u64, usize)>>,
    pub refuses_writes: AtomicBool,
}

impl Device for Disk {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.reads.lock().push((offset, buffer.len()));
        self.memory.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        if self.refuses_writes.load(SeqCst) {
            return Err(io::Error::other("the sector takes no write"));
        }
        self.memory.write_at(offset, data)
    }

    fn flush(&self) -> io::Result<()> {
        self.memory.flush()
    }

    fn discard(&self, offset: u64, length: u64) -> io::Result<()> {
        self.memory.discard(offset, length)
    }

    fn size(&self) -> u64 {
        SIZE
    }
}

/// Runs the closure wherever a scrub gives way to programs.
pub struct Between<'a>(pub &'a Filesystem, pub &'a dyn Fn() -> bool);

impl Supervisor for Between<'_> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        self.0.in_use(span)
    }

    fn proceed(&self) -> bool {
        (self.1)()
    }
}

pub struct Rig {
    pub disk: Arc<Disk>,
    pub fs: Filesystem,
}

impl Rig {
    /// `/files/0` to `/files/299`, of up to ten blocks, in a tree of some dozen leaves.
    pub fn new() -> Self {
        let disk = Arc::new(Disk {
            memory: MemoryDevice::new(SIZE),
            reads: Mutex::default(),
            refuses_writes: false.into(),
        });
        let superblock = Format::default().superblock(SIZE).unwrap();
        fs::format(disk.clone(), &superblock, (0, 0), [7; 16], volume::Options::default()).unwrap();
        let rig = Self { fs: Filesystem::open_unmounted(disk.clone(), true).unwrap(), disk };
        let directory = rig.fs.create(Ino::ROOT, b"files", &New::of(FileKind::Directory, 0o755)).unwrap().ino;
        for number in 0..300 {
            let file =
                rig.fs.create(directory, number.to_string().as_bytes(), &New::of(FileKind::File, 0o644));
            rig.fs.write(file.unwrap().ino, 0, &Self::content(number)).unwrap();
        }
        rig.reopened(true)
    }

    pub fn content(number: u64) -> Vec<u8> {
        noise(number, 100 + (number as usize % 10) * 4500)
    }

    /// With nothing cached.
    pub fn reopened(self, writable: bool) -> Self {
        self.fs.close().unwrap();
        Self { fs: Filesystem::open_unmounted(self.disk.clone(), writable).unwrap(), disk: self.disk }
    }

    pub fn directory(&self) -> Ino {
        self.fs.lookup(Ino::ROOT, b"files").unwrap().ino
    }

    pub fn file(&self, number: u64) -> Ino {
        self.fs.lookup(self.directory(), number.to_string().as_bytes()).unwrap().ino
    }

    pub fn is_whole(&self, number: u64) -> bool {
        self.fs
            .read(self.file(number), 0, 1 << 20, &mut <_>::default())
            .is_ok_and(|it| it == Self::content(number))
    }

    pub fn block(&self, file: u64, number: u64) -> Block {
        let ino = self.file(file);
        self.fs.store().query(|tree| extent::within(tree, ino, &(number..number + 1), 1)).unwrap()[0]
            .span
            .start
    }

    pub fn root(&self) -> Pointer {
        self.fs.store().query(|tree| Ok(tree.root())).unwrap()
    }

    /// The leaf that holds a file's inode.
    pub fn leaf(&self, file: u64) -> Pointer {
        let key = self.file(file).key(Kind::Inode, 0);
        self.fs.store().query(|tree| Ok(tree.leaf(key)?.node.pointer())).unwrap()
    }

    pub fn offset(&self, block: Block) -> u64 {
        self.fs.volume().locate(Span::new(block, 1))[0].start.offset()
    }

    pub fn garble(&self, block: Block) {
        self.disk.write_at(self.offset(block), &noise(!block.0, BLOCK_SIZE)).unwrap();
    }

    pub fn scrub_with(&self, between: &dyn Fn() -> bool) -> volume::Result<(Outcome, Vec<Finding>)> {
        let found = Mutex::new(Vec::new());
        let tell = |event| match event {
            Event::Found(finding) => found.lock().push(finding),
            Event::Progress { done, total } => assert!(done <= total),
        };
        Ok((scrub::run(&self.fs, &Between(&self.fs, between), &tell)?, found.into_inner()))
    }

    /// The disk's read, write and checksum errors, and how many blocks were mended.
    pub fn counts(&self) -> [u64; 4] {
        let counts = self.fs.volume().health().devices()[0].counts;
        [counts.read_errors, counts.write_errors, counts.checksum_errors, counts.mended]
    }

    pub fn damaged_files(&self) -> Vec<String> {
        scrub::Report::in_full(&self.fs).files.into_iter().filter_map(|(path, _)| path).collect()
    }

    /// The findings, as the command prints them.
    pub fn scrub(&self) -> Vec<String> {
        let (outcome, found) = self.scrub_with(&|| true).unwrap();
        let mended = found.iter().filter(|finding| finding.is_mended).count() as u64;
        assert_eq!((outcome.mended, outcome.unmended), (mended, found.len() as u64 - mended));
        found.iter().map(Finding::to_string).collect()
    }
}

/// Fails unless there is one finding for each of `wanted`, which holds its words.
#[track_caller]
pub fn assert_found(found: &[String], wanted: &[&str]) {
    let is_there = |words: &&str| found.iter().any(|finding| finding.contains(words));
    assert!(found.len() == wanted.len() && wanted.iter().all(is_there), "{found:#?}");
}
