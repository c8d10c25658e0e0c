//! Volumes that are aged and tidied without a mount. Times come from the drive's model, so they are exact.

// The tests use only the checker's entry point.
#[allow(dead_code)]
#[path = "../../fsck/check/mod.rs"]
mod check;
mod files;
mod frugality;
mod lab;
mod space;
mod trees;

use annealfs::device::Buffer;
use annealfs::fs::Ino;
use annealfs::volume::Context;
use lab::Lab;
use rand::RngExt;

impl Lab {
    /// Overwrites single blocks at random, each with bytes that tell its place.
    fn scatter(&mut self, ino: Ino, count: u64) {
        let blocks = self.fs.inode(ino).unwrap().size / 4096;
        for _ in 0..count {
            let block = self.random.random_range(0..blocks);
            assert_eq!(self.fs.write(ino, block * 4096, &block.to_le_bytes().repeat(512)).unwrap(), 4096);
        }
    }

    fn content(&self, ino: Ino) -> Vec<u8> {
        self.content_as(Context::default(), ino)
    }

    fn content_as(&self, context: Context, ino: Ino) -> Vec<u8> {
        let (fs, mut buffer) = (self.fs.serving(context), Buffer::default());
        let size = fs.inode(ino).unwrap().size;
        let read = |at| fs.read(ino, at, 1 << 17, &mut buffer).unwrap().to_vec();
        (0..size).step_by(1 << 17).map(read).collect::<Vec<_>>().concat()
    }

    /// The next round must find nothing to move, and fsck nothing wrong.
    fn assert_settled(&mut self) {
        self.remount().unwrap();
        assert_eq!(self.tidy().unwrap().moved_bytes, 0);
        self.fs.close().unwrap();
        let problems = check::run(self.device.clone(), check::Mode::ReadOnly, true, &()).unwrap().problems;
        assert!(problems.is_empty(), "{problems:?}");
        self.restart().unwrap();
    }
}
