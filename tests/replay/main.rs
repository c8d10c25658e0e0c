//! `replay` and `report`, on generated traces.

mod caches;
mod command;
mod dispatch;
mod layouts;
mod on_file;
mod workloads;
