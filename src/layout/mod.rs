//! Where blocks lie, and the search for a good order of cylinders. All of it is pure.

mod cylinder_map;
mod cylinders;
mod hot_table;
mod placement;

pub use cylinder_map::CylinderMap;
pub use cylinders::*;
pub use hot_table::{Comparison, HotRun, HotTable, NO_CHAIN};
pub use placement::{Piece, Placement};
