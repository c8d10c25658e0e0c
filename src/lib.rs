//! A FUSE filesystem for spinning disks that rearranges itself to match how it is read.
//!
//! Most people want the programs: `annealfs`, `mkfs-annealfs` and `fsck-annealfs`. The library lets a
//! program read and write an unmounted image through [`Image`], without FUSE.
//!
//! ```
//! use annealfs::{Error, Image};
//!
//! let scratch = tempfile::tempdir()?;
//! let path = scratch.path().join("disk.img");
//!
//! let image = Image::create(&path, 64 << 20)?;
//! image.create_dir("notes")?;
//! image.create_file("notes/today")?;
//! image.write_at("notes/today", 0, b"Seek less.")?;
//! image.close()?;
//!
//! let image = Image::open_read_only(&path)?;
//! assert_eq!(image.read_dir("notes")?, ["today"]);
//! let mut text = vec![0; image.metadata("notes/today")?.size as usize];
//! image.read_at("notes/today", 0, &mut text)?;
//! assert_eq!(text, b"Seek less.");
//! assert!(matches!(image.metadata("notes/tomorrow"), Err(Error::NotFound)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[warn(missing_docs)]
mod api;

pub use api::{Image, Metadata};
#[doc(inline)]
pub use fs::{Error, FileKind};
#[doc(inline)]
pub use volume::Error as VolumeError;

// The layers, from the ground up. They are visible so that the package's other programs, tests and
// benchmarks can reach them; they are not part of the public API.
#[doc(hidden)]
pub mod address;

#[doc(hidden)]
pub mod system;

#[doc(hidden)]
pub mod drive;

#[doc(hidden)]
pub mod trace;

#[doc(hidden)]
pub mod layout;

#[doc(hidden)]
pub mod ahead;

#[doc(hidden)]
pub mod learn;

#[doc(hidden)]
pub mod lineage;

#[doc(hidden)]
pub mod device;

#[doc(hidden)]
pub mod volume;

#[doc(hidden)]
pub mod fs;

#[doc(hidden)]
pub mod scrub;

#[doc(hidden)]
pub mod adapt;

#[doc(hidden)]
pub mod lab;

#[doc(hidden)]
pub mod walker;

#[doc(hidden)]
pub mod fuse;

#[doc(hidden)]
pub mod host;

#[doc(hidden)]
pub mod console;

#[doc(hidden)]
pub mod daemon;

#[doc(hidden)]
pub mod cli;
