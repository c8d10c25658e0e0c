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
    /// Whether a program waits for the work, even if it is not to be observed, and for what.
    pub class: Class,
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
            class: Class::Upkeep,
            disk: None,
            before_waiting: || {},
            before_waiting_briefly: || {},
        }
    }
}

impl Context {
    /// A process whose name is not known.
    pub fn program(process: u32) -> Self {
        Self { asker: Asker::alone(process, 0), class: Class::Wait, ..Self::default() }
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
