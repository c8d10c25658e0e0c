//! The disks of a volume. Each holds all of it, under a map of its own.

use super::copies::Copies;
use super::disk::MappedDisk;
use super::{Context, Result};
use crate::address::Span;
use std::sync::Arc;

/// One disk, with the copies in its hot area.
pub(super) struct Member {
    pub disk: Arc<MappedDisk>,
    pub copies: Copies,
}

pub(super) struct Members {
    /// The logical blocks that can be read and written, which are the same on each.
    pub usable: Span,
    all: Vec<Arc<Member>>,
}

impl Members {
    pub fn new(disk: MappedDisk) -> Self {
        let (usable, copies) = (disk.usable, Copies::load(&disk));
        Self { usable, all: vec![Arc::new(Member { disk: Arc::new(disk), copies })] }
    }

    /// The member whose records count. It holds everything.
    pub fn leader(&self) -> Arc<Member> {
        self.all[0].clone()
    }

    /// Those that hold everything and can be read, the leader first.
    pub fn whole(&self) -> Vec<Arc<Member>> {
        self.all.clone()
    }

    /// The member that will answer a read of `span` soonest.
    pub fn reader(&self, _span: Span) -> Arc<Member> {
        self.leader()
    }

    pub fn read(&self, context: &Context, span: Span, buffer: &mut [u8]) -> Result<()> {
        self.reader(span).disk.read(context, span, buffer)
    }

    /// Makes a change on every member that is written.
    pub fn change(&self, change: impl Fn(&Member) -> Result<()>) -> Result<()> {
        self.all.iter().try_for_each(|member| change(member))
    }

    pub fn write(&self, context: &Context, span: Span, data: &[u8]) -> Result<()> {
        self.change(|member| member.disk.write(context, span, data))
    }

    #[track_caller]
    pub fn flush(&self, context: &Context) -> Result<()> {
        self.leader().disk.raw.flush(context)
    }

    /// Ends the copies of `span` in every hot area.
    pub fn outdate(&self, span: Span) {
        self.all.iter().for_each(|member| member.copies.outdate(span));
    }
}
