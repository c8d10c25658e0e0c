//! What the commands share: reading sizes and names that people type, opening images, and progress.

pub mod drive;
pub mod drives;
pub mod image;
pub mod interruption;
pub mod overwriting;
pub mod partner;
pub mod progress;
pub mod ssd;
pub mod text;
pub mod units;
