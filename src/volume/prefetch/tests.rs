use super::*;
use crate::address::{BLOCK_SIZE, Block, Slot};
use crate::ahead::{self, Subject};
use crate::device::Buffer;
use crate::device::MemoryDevice;
use crate::layout::{HotRun, HotTable};
use crate::volume::{Demand, Format, Options, Result, Supervisor, Volume, bytes};
use rand::prelude::*;
use std::time::Duration;

const BLOCKS: u64 = 8192;
const PROGRAM: u16 = 7;

/// Takes every block to be in use.
struct Full;

impl Supervisor for Full {
    fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        Ok(vec![span])
    }

    fn proceed(&self) -> bool {
        true
    }
}

fn content(span: Span) -> Vec<u8> {
    span.blocks().flat_map(|block| block.0.to_le_bytes().repeat(BLOCK_SIZE / 8)).collect()
}

/// A volume whose first blocks are each filled with their number.
fn filled() -> (Arc<Volume>, Block) {
    let superblock = Format::default().superblock(1 << 30).unwrap();
    let volume =
        Volume::create(Arc::new(MemoryDevice::new(1 << 30)), superblock, Options::default()).unwrap();
    let first = volume.usable().start;
    volume.write(first, &content(Span::new(first, BLOCKS))).unwrap();
    (Arc::new(volume), first)
}

/// Runs `work` as a program, and fails if it hangs.
fn as_program(volume: Arc<Volume>, work: impl FnOnce(Volume) + Send + 'static) {
    let (done, ended) = std::sync::mpsc::channel();
    let asker = Asker::alone(1, PROGRAM);
    std::thread::spawn(move || {
        work(volume.serving(Context { asker, ..Context::program(1) }));
        done.send(())
    });
    ended.recv_timeout(Duration::from_secs(60)).unwrap();
}

/// Reads and compares `spans`, and returns the demand, which has not ended yet.
fn read<'a>(volume: &'a Volume, object: u64, spans: &[Span]) -> Demand<'a> {
    let blocks = 0..spans.iter().map(|span| span.len).sum();
    let demand = volume.demand(Subject::File { object, blocks, length: u64::MAX }, spans).unwrap();
    for &span in spans {
        let mut buffer = Buffer::zeroed(bytes(span.len));
        demand.read(span, &mut buffer).unwrap();
        assert!(buffer[..] == content(span));
    }
    demand
}

#[test]
fn a_request_does_not_wait_for_the_end_of_another_that_put_off_its_blocks() {
    let (volume, first) = filled();
    volume.start_prefetching().unwrap();
    as_program(volume, move |volume| {
        let mut demands = (0..BLOCKS / 4).map(|file| read(&volume, file, &[Span::new(first + 4 * file, 4)]));
        let unfinished = demands.find(|demand| !demand.later.is_empty()).unwrap();
        read(&volume, BLOCKS, &unfinished.later[0].sources);
    });
}

#[test]
fn requests_that_lie_partly_in_a_chain_all_end_with_the_right_blocks() {
    for seed in 0..8 {
        let ((volume, first), mut random) = (filled(), StdRng::seed_from_u64(seed));
        let mut pieces: Vec<Span> = Span::new(first, BLOCKS).chunks(4).collect();
        pieces.shuffle(&mut random);
        let others = pieces.split_off(pieces.len() / 2);
        let chain = HotRun::lay_down(pieces.iter().copied(), Slot(0), ahead::chain_number(PROGRAM, 0));
        volume.rearrange_hot(&HotTable::new(chain.into_iter().collect()).unwrap(), &Full).unwrap();
        if seed % 2 == 0 {
            volume.start_prefetching().unwrap();
        }
        as_program(volume, move |volume| {
            for (step, &piece) in pieces.iter().enumerate() {
                let further = pieces[(step + random.random_range(1..200)) % pieces.len()];
                read(&volume, step as u64, &[piece, further, *others.choose(&mut random).unwrap()]);
            }
        });
    }
}
