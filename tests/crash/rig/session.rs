//! One program at work in its own directory, with everything that it was promised.

use super::history::{History, State};
use super::subject::{self, Answer, Subject};
use super::{MIB, Tape, audit};
use crate::model::{Model, Operation, difference};
use annealfs::address::{Cylinder, Slot, Span};
use annealfs::device::{Device, MemoryDevice};
use annealfs::drive::Profile;
use annealfs::fs::file::extent;
use annealfs::fs::tidy::{Job, Tidying};
use annealfs::fs::{self, FileKind, Filesystem, Ino, New};
use annealfs::layout::{CylinderMap, HotRun, HotTable};
use annealfs::volume::{self, Context, Format, Options, Superblock, Supervisor};
use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

/// Leaves the least that the caches take.
const TINY_CACHE_BYTES: u64 = MIB / 2;
const MOST_HANDLES: u32 = 8;

pub fn options(writable: bool) -> Options {
    Options { writable, clock: Arc::new(|| UNIX_EPOCH + Duration::from_secs(1 << 30)), ..Options::default() }
}

pub fn superblock(size: u64, seed: u64) -> Superblock {
    let hot_bytes = (size < 64 * MIB).then_some(MIB);
    Format { uuid: u128::from(seed).to_le_bytes(), hot_bytes, ..Format::default() }.superblock(size).unwrap()
}

fn formatted(size: u64, seed: u64) -> MemoryDevice {
    let (disk, superblock) = (Arc::new(MemoryDevice::new(size)), superblock(size, seed));
    fs::format(disk.clone(), &superblock, (0, 0), superblock.uuid, options(true)).unwrap();
    disk.copy()
}

pub fn open(device: Arc<dyn Device>, writable: bool) -> fs::Result<Filesystem> {
    Filesystem::open(device, options(writable), TINY_CACHE_BYTES)
}

fn close_all(model: &mut Model) {
    for handle in 0..MOST_HANDLES {
        model.apply(&Operation::Close { handle }).unwrap();
    }
}

/// Calls its closure before each piece of a move.
pub struct Mover<'a, F>(pub &'a Filesystem, pub RefCell<F>);

impl<F: FnMut() -> bool> Supervisor for Mover<'_, F> {
    fn in_use(&self, span: Span) -> volume::Result<Vec<Span>> {
        self.0.in_use(span)
    }

    fn proceed(&self) -> bool {
        self.1.borrow_mut()() && self.0.is_attached()
    }
}

pub struct Session {
    pub tape: Arc<Tape>,
    pub filesystem: Arc<Filesystem>,
    pub model: Model,
    /// The time at which the setting up ended.
    pub first_cut: usize,
    pub(super) subject: Subject,
    pub(super) states: History<State>,
    /// Where the cylinders are once every stored plan is carried out.
    pub(super) maps: History<CylinderMap>,
}

impl Session {
    pub fn new(size: u64, seed: u64) -> Self {
        let tape = Tape::new(formatted(size, seed));
        let filesystem = Arc::new(open(tape.clone(), true).unwrap());
        Self::starting(tape, filesystem, Ino::ROOT, Model::default()).another("home")
    }

    fn starting(tape: Arc<Tape>, filesystem: Arc<Filesystem>, home: Ino, model: Model) -> Self {
        Self {
            first_cut: tape.now(),
            subject: Subject { home, handles: [].into() },
            states: History::new(State::new(model.clone(), false)),
            maps: History::new(CylinderMap::clone(&filesystem.volume().current_placement().map)),
            tape,
            filesystem,
            model,
        }
    }

    /// A further program on the same filesystem.
    pub fn another(&self, name: &str) -> Self {
        let new = New::of(FileKind::Directory, 0o755);
        let home = self.filesystem.create(Ino::ROOT, name.as_bytes(), &new).unwrap().ino;
        self.filesystem.sync().unwrap();
        Self::starting(self.tape.clone(), self.filesystem.clone(), home, Model::default())
    }

    /// Goes on from a disk that a cut left in the state of `model`.
    pub fn resumed(&self, disk: MemoryDevice, mut model: Model) -> Self {
        let tape = Tape::new(disk);
        let filesystem = Arc::new(open(tape.clone(), true).unwrap());
        filesystem.volume().run_exchanges(&Mover(&filesystem, RefCell::new(|| true))).unwrap();
        close_all(&mut model);
        Self::starting(tape, filesystem, self.subject.home, model)
    }

    /// Carries out an operation and compares its outcome with the model's. A lack of space and a
    /// failure of the disk, which the model knows nothing of, are returned.
    pub fn attempt(&mut self, operation: &Operation) -> fs::Result<()> {
        let begun = self.tape.now();
        let answer = self.subject.apply(&self.filesystem.serving(Context::program(1)), operation);
        let mut done = operation.clone();
        if let (Ok(Answer::Short(written)), Operation::Write { length, .. }) = (&answer, &mut done) {
            *length = *written;
        }
        let mut model = self.model.clone();
        let expected = model.apply(&done);
        if !matches!(answer, Err(fs::Error::NoSpace)) && !matches!(done, Operation::Read { .. }) {
            let is_divisible = matches!(done, Operation::Write { .. } | Operation::Punch { .. });
            self.states.push(begun, State::new(model.clone(), is_divisible));
        }
        let outcome = match answer {
            Ok(Answer::Bytes(bytes)) => Ok(bytes),
            Ok(Answer::Short(_)) => {
                self.model = model;
                return Err(fs::Error::NoSpace);
            }
            Err(error) => Err(subject::errno(&error).ok_or(error)?),
        };
        let lengths = [&outcome, &expected].map(|it| it.as_ref().map(Vec::len));
        assert!(outcome == expected, "{operation:?} gave other than the model: {lengths:?}");
        self.model = model;
        if matches!(operation, Operation::Sync) {
            self.promise();
        }
        Ok(())
    }

    pub fn run(&mut self, operations: impl IntoIterator<Item = Operation>) {
        for operation in operations {
            self.attempt(&operation).unwrap_or_else(|error| panic!("{operation:?} failed: {error}"));
        }
    }

    /// Runs operations that are not to be cut, and makes them durable.
    pub fn prepare(&mut self, operations: impl IntoIterator<Item = Operation>) {
        self.run(operations);
        self.run([Operation::Sync]);
        self.first_cut = self.tape.now();
    }

    /// From now on, no state before the present one may come back.
    pub fn promise(&mut self) {
        self.states.promise(self.tape.now());
    }

    pub fn checkpoint(&mut self) {
        self.filesystem.store().checkpoint().unwrap();
        self.promise();
    }

    /// Opens the disk again without closing it, as after the daemon was killed.
    pub fn restart(&mut self) {
        self.filesystem = Arc::new(open(self.tape.clone(), true).unwrap());
        self.subject.handles.clear();
        close_all(&mut self.model);
        self.promise();
    }

    pub fn remount(&mut self) {
        self.filesystem.close().unwrap();
        self.promise();
        self.restart();
    }

    /// Plans exchanges and carries them out. `meanwhile` runs before each piece, and can stop them.
    pub fn exchange(
        &mut self,
        pairs: &[(Cylinder, Cylinder)],
        mut meanwhile: impl FnMut(&mut Self) -> bool,
    ) -> volume::Result<()> {
        let (filesystem, mut map) = (self.filesystem.clone(), self.maps.latest().clone());
        pairs.iter().for_each(|&(first, second)| map.exchange(first, second));
        self.maps.push(self.tape.now(), map.clone());
        filesystem.volume().plan_exchanges(pairs)?;
        self.maps.promise(self.tape.now());
        filesystem.volume().run_exchanges(&Mover(&filesystem, RefCell::new(|| meanwhile(self))))?;
        assert_eq!(*filesystem.volume().current_placement().map, map);
        Ok(())
    }

    /// A forced round of tidying. `meanwhile` runs before each piece, and can stop it.
    pub fn tidy(&mut self, mut meanwhile: impl FnMut(&mut Self) -> bool) -> volume::Result<Tidying> {
        let (filesystem, profile) = (self.filesystem.clone(), &Profile::default());
        let supervisor = &Mover(&filesystem, RefCell::new(|| meanwhile(self)));
        filesystem.tidy(&Job { profile, dry_run: false, force: true, supervisor, progress: &|_, _| {} })
    }

    /// Makes these the hot blocks, in consecutive slots.
    pub fn make_hot(
        &mut self,
        homes: &[Span],
        mut meanwhile: impl FnMut(&mut Self) -> bool,
    ) -> volume::Result<()> {
        let (filesystem, mut next) = (self.filesystem.clone(), Slot(0));
        let run = |&home: &Span| {
            let slot = next;
            next = slot + home.len;
            HotRun { home, slot, chain: 0 }
        };
        let table = HotTable::new(homes.iter().map(run).collect()).unwrap();
        let mover = Mover(&filesystem, RefCell::new(|| meanwhile(self)));
        filesystem.rearrange_hot(&table, <_>::default(), &mover, &|_| {})?;
        assert!(filesystem.volume().current_placement().hot.compare(&table).different.is_empty());
        Ok(())
    }

    pub fn ino(&self, path: &str) -> Ino {
        self.subject.find(&self.filesystem, path.as_ref()).unwrap()
    }

    /// Where a file's blocks are.
    pub fn spans(&self, path: &str) -> Vec<Span> {
        let ino = self.ino(path);
        let extents = self.filesystem.store().query(|tree| extent::within(tree, ino, &(0..1 << 50), 1 << 20));
        extents.unwrap().iter().map(|extent| extent.span).collect()
    }

    /// The cylinder of a file's first block.
    pub fn cylinder(&self, path: &str) -> Cylinder {
        self.filesystem.volume().current_placement().cylinder_of(self.spans(path)[0].start)
    }

    /// Compares every file with the model.
    pub fn compare(&self) {
        self.compare_with(&self.filesystem);
    }

    pub fn compare_with(&self, filesystem: &Filesystem) {
        let found = subject::snapshot(filesystem, self.subject.home).unwrap();
        assert_eq!(difference(&self.model.snapshot(), &found), None);
    }

    /// Compares every file with the model, then again after a remount, and checks the image.
    pub fn finish(&mut self) {
        self.compare();
        self.remount();
        self.compare();
        audit::audit(&self.filesystem, self.tape.clone()).unwrap();
    }
}
