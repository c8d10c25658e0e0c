//! Files and directories on logical blocks.
