//! A FUSE filesystem for spinning disks that rearranges itself to match how it is read.

// The layers, from the ground up. They are visible so that the package's other programs, tests and
// benchmarks can reach them; they are not part of the public API.
#[doc(hidden)]
pub mod drive;

#[doc(hidden)]
pub mod trace;

#[doc(hidden)]
pub mod layout;

#[doc(hidden)]
pub mod device;

#[doc(hidden)]
pub mod volume;

#[doc(hidden)]
pub mod fs;

#[doc(hidden)]
pub mod adapt;

#[doc(hidden)]
pub mod replay;

#[doc(hidden)]
pub mod fuse;

#[doc(hidden)]
pub mod cli;
