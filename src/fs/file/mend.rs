//! Mending the blocks of files.
