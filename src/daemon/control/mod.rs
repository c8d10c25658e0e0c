//! Carries a command's request to an adapter: a mount's, over its socket, or one made for an image.

mod commands;
mod host;
mod messages;
mod target;
mod version;

pub(super) use commands::{Commands, Served};
pub(crate) use host::Host;
pub(crate) use messages::remount;
pub(crate) use target::Target;
