//! How often something that is out of order has been read, as far as the access log tells.

use crate::address::{Block, Span};
use crate::trace::Op;
use crate::volume::Volume;
use std::cell::OnceCell;

struct Reads {
    /// In order, each with its time in ms since 1970.
    spans: Vec<(Span, u64)>,
    longest: u64,
}

/// Reads the log when it is first asked.
pub struct ReadCounts<'a> {
    volume: &'a Volume,
    reads: OnceCell<Reads>,
}

impl<'a> ReadCounts<'a> {
    pub fn new(volume: &'a Volume) -> Self {
        Self { volume, reads: OnceCell::new() }
    }

    fn load(&self) -> Reads {
        let reads = self.volume.accesses().unwrap_or_default().into_iter().filter(|it| it.op == Op::Read);
        let mut spans: Vec<_> = reads
            .map(|read| (Span::covering(read.offset, read.size.into()), (read.time_s * 1000.0) as u64))
            .collect();
        spans.sort_unstable();
        Reads { longest: spans.iter().map(|(span, _)| span.len).max().unwrap_or(0), spans }
    }

    /// How often most of these blocks were read after `since_ms`. Reads at random, which order does
    /// not speed up, seldom meet most of them.
    pub fn reads(&self, samples: [Block; 4], since_ms: u64) -> f64 {
        let Reads { spans, longest } = self.reads.get_or_init(|| self.load());
        let mut counts = samples.map(|block| {
            let earlier = spans[..spans.partition_point(|(span, _)| span.start <= block)].iter().rev();
            let near = earlier.take_while(|(span, _)| block - span.start < *longest);
            near.filter(|(span, time_ms)| span.contains(block) && *time_ms > since_ms).count()
        });
        counts.sort_unstable();
        counts[1] as f64
    }
}
