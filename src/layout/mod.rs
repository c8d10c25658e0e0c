//! Pure functions from accesses and a cost to a plan.

mod buffered;
mod cylinder_map;
mod cylinders;
mod hot_list;
mod hot_table;
mod placement;
mod prefetcher;
mod read_around;
mod round;
mod route;
pub mod scan;
mod sequences;

pub use cylinder_map::CylinderMap;
pub use cylinders::*;
pub use hot_list::{BlockCounts, HotOrder};
pub use hot_table::{Comparison, HotRun, HotTable};
pub use placement::{Piece, Placement};
pub use prefetcher::{NO_CHAIN, Prefetcher};
pub use read_around::ReadAround;
pub use round::{Forecast, Prediction, Round, RoundSettings, Verdict, forecast, plan_round};
pub use route::{Route, Router};
