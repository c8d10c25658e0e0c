//! A second device, as a mirror or as an SSD: power cuts, deaths and returns without a mount, and then the commands.

// The tests use only a part of each of these.
#[path = "../crash/rig/audit.rs"]
mod audit;
#[allow(dead_code)]
#[path = "../../fsck/check/mod.rs"]
mod check;
#[allow(dead_code)]
#[path = "../crash/rig/history.rs"]
mod history;
#[allow(dead_code)]
#[path = "../crash/rig/operations.rs"]
mod operations;
#[allow(dead_code)]
#[path = "../tools/shell.rs"]
mod shell;
#[allow(dead_code)]
#[path = "../crash/rig/subject.rs"]
mod subject;
#[path = "../support/mod.rs"]
pub mod support;

mod commands;
mod cuts;
mod healing;
mod judge;
mod partners;
mod rig;
mod ssd;

use support::model;
