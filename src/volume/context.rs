//! On whose behalf work is done. It goes down with each call, and what should follow comes back.
//!
//! Only a program's reads are logged, and only its requests count as use of the disk. That keeps the
//! rearranger's, the checker's and the prefetcher's traffic out of both.

use super::Seat;
use crate::ahead::{Asker, Following, HomeCost};
use crate::device::Class;

/// Who is asking. The default is the filesystem itself, or a tool.
#[derive(Clone, Copy, Debug)]
pub struct Context {
    pub asker: Asker,
    /// Whether a program waits for the work, even if it is not to be observed.
    pub is_for_program: bool,
    /// Whether that program has asked for a change.
    pub is_change: bool,
    /// The disk of a mirror that is to be read, or rearranged. Writes go to both all the same.
    pub disk: Option<Seat>,
    /// Called before the thread waits for the disk, so that another can take the next request.
    pub before_waiting: fn(),
    /// Called instead before a read from a device that has long shown no seeks.
    pub before_waiting_briefly: fn(),
}

impl Default for Context {
    fn default() -> Self {
        Self {
            asker: Asker::Upkeep,
            is_for_program: false,
            is_change: false,
            disk: None,
            before_waiting: || {},
            before_waiting_briefly: || {},
        }
    }
}

impl Context {
    /// A process whose name is not known.
    pub fn program(process: u32) -> Self {
        Self { asker: Asker::alone(process, 0), is_for_program: true, ..Self::default() }
    }

    pub(super) fn class(&self) -> Class {
        match (self.is_for_program, self.is_change) {
            (false, _) => Class::Upkeep,
            (true, false) => Class::Wait,
            (true, true) => Class::Change,
        }
    }

    /// For what the filesystem reads for itself while the same program waits.
    pub fn unobserved(self) -> Self {
        Self { asker: Asker::Upkeep, ..self }
    }
}

/// What the reads made in one context have come to.
#[derive(Default)]
pub(super) struct Served {
    pub cost: HomeCost,
    pub following: Option<Following>,
}
