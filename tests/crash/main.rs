//! Power cuts, failing disks and full disks, without a mount. docs/reliability.md says what each shows.

// The tests use only the checker's entry point.
#[allow(dead_code)]
#[path = "../../fsck/check/mod.rs"]
mod check;
mod faults;
mod flushes;
#[path = "../support/model/mod.rs"]
mod model;
mod random;
mod rig;
mod room;
mod scenarios;
mod shutdown;
mod space;
mod tidying;
mod upkeep;
