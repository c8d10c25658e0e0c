//! Reading an image that has lost its end.

use crate::device::{Device, FileDevice};
use crate::volume::{Error, Superblock};
use std::io;
use std::sync::Arc;

/// Has the size that the image once had. Reads of the part that is gone fail.
struct Padded {
    rest: Arc<FileDevice>,
    size: u64,
}

/// A device that opens even if the image was cut short, and the error that says so.
pub fn pad(image: Arc<FileDevice>) -> (Arc<dyn Device>, Option<Error>) {
    match Superblock::read(&*image) {
        Err(error @ Error::CutShort { expected, .. }) => {
            (Arc::new(Padded { rest: image, size: expected }), Some(error))
        }
        _ => (image, None),
    }
}

impl Device for Padded {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.rest.read_at(offset, buffer)
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _: u64, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn size(&self) -> u64 {
        self.size
    }
}
