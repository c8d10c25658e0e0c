//! The adapter between the kernel and `fs`: mounting, the threads that serve, and the operations.

mod colocation;
pub mod control;
mod convert;
mod destroy;
mod flags;
mod kernel;
mod listings;
mod mount;
pub mod mounts;
mod observer;
mod operations;
mod privileges;
mod processes;
mod server;
mod session;
mod workers;

pub use destroy::writev;
pub use flags::{Atime, Flags};
pub use kernel::{check_available, mount, mount_device, remount, unmount};
pub use mount::{Daemon, Mount};
pub use server::FITRIM;
pub use session::Session;
