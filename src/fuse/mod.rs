//! The adapter between the kernel and `fs`: mounting, the threads that serve, and the operations.

mod colocation;
pub mod control;
mod convert;
mod destroy;
mod errands;
mod flags;
mod kernel;
mod listings;
mod mount;
pub mod mounts;
mod observer;
mod operations;
mod privileges;
mod server;
mod session;
mod workers;

pub use destroy::writev;
pub use errands::{Deputy, Errand, abort_at_death};
pub use flags::{Atime, Flags};
pub use kernel::{check_available, mount, mount_again, mount_device, open_channel, remount, unmount};
pub use mount::{Daemon, Mount, is_connected};
pub use observer::Walks;
pub use server::{FITRIM, GET_LABEL, LABEL_BYTES, SET_LABEL};
pub use session::Session;
