//! Damaged, hostile and old images, and what `fsck-annealfs` makes of them.

#[path = "../../fsck/check/mod.rs"]
pub mod check;
#[path = "../support/mod.rs"]
pub mod support;

mod contradictions;
mod hostile;
mod hot_area;
mod listing;
mod lost_nodes;
mod old_images;
mod program;
mod raw;
mod repairing;
mod sample;
mod sectors;
mod space;
mod unclean;
