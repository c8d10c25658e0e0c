use super::*;
use crate::device::{Device, MemoryDevice};
use crate::volume::{Format, Options, Supervisor, Verdict, Volume, bytes};
use rand::prelude::*;

const BLOCKS: u64 = 3000;

/// Takes every block to be in use, and every home to be sound.
struct Full;

impl Supervisor for Full {
    fn in_use(&self, span: Span) -> Result<Vec<Span>> {
        Ok(vec![span])
    }

    fn proceed(&self) -> bool {
        true
    }

    fn verify(&self, blocks: &[Block]) -> Result<Vec<Verdict>> {
        Ok(vec![Verdict { has_bad_copy: true, ..Verdict::default() }; blocks.len()])
    }
}

/// One stretch in four is noise, and the others pack.
fn content(block: Block) -> Vec<u8> {
    let mut content = block.0.to_le_bytes().repeat(BLOCK_SIZE / 8);
    let noisy = if (block.0 / 300).is_multiple_of(4) { BLOCK_SIZE } else { BLOCK_SIZE / 4 };
    StdRng::seed_from_u64(block.0).fill(&mut content[..noisy]);
    content
}

fn filled() -> (Arc<MemoryDevice>, Volume) {
    let (device, format) =
        (Arc::new(MemoryDevice::new(128 << 20)), Format { hot_bytes: Some(24 << 20), ..Format::default() });
    let superblock = format.superblock(device.size()).unwrap();
    let volume = Volume::create(device.clone(), superblock.clone(), Options::default()).unwrap();
    let all: Vec<u8> = Span::new(volume.usable().start, BLOCKS).blocks().flat_map(content).collect();
    volume.write(volume.usable().start, &all).and_then(|()| superblock.write(&*device)).unwrap();
    (device, volume)
}

/// Two chains, each of some pieces of the volume in their order, with few changes from one seed to the next.
fn chains(volume: &Volume, seed: u64) -> HotTable {
    let mut random = StdRng::seed_from_u64(seed);
    let mut chain = |first: u64, slot: u64, number: u32| {
        let pieces = Span::new(volume.usable().start + first, BLOCKS / 2).chunks(25);
        HotRun::lay_down(pieces.filter(|_| random.random_bool(0.98)).collect::<Vec<_>>(), Slot(slot), number)
    };
    HotTable::new([chain(0, seed / 4 * 100, 1), chain(BLOCKS / 2, 2500, 2)].concat()).unwrap()
}

/// How many of its copies are wrong.
fn wrong_copies(volume: &Volume) -> usize {
    let (member, mut buffer) = (volume.leader(), Buffer::default());
    let wrong = |run: &HotRun| {
        let (copies, read) = (buffer.scratch(bytes(run.home.len)), |span, into: &mut [u8]| {
            member.disk.read(&Context::default(), span, into)
        });
        member.copies.frames().read(run.copy(member.copies.area), copies, read).unwrap();
        run.home.blocks().zip(copies.chunks(BLOCK_SIZE)).filter(|&(home, copy)| content(home) != copy).count()
    };
    member.copies.table.current().runs().iter().map(wrong).sum()
}

#[test]
fn chains_take_less_room_than_their_slots_and_come_back_whole_through_every_change() {
    let (device, volume) = filled();
    for seed in 0..8 {
        let target = chains(&volume, seed);
        volume.rearrange_hot(&target, &Full).unwrap();
        let again = Volume::open(device.clone(), Options { writable: false, ..Options::default() }).unwrap();
        let (copies, stored) = (again.leader().copies.table.current(), again.leader().copies.occupied());
        assert!(target.compare(&copies).different.is_empty() && wrong_copies(&again) == 0);
        assert!(stored.runs().map(|run| run.len).sum::<u64>() < target.blocks() * 3 / 5);
    }
}

#[test]
fn a_cut_after_any_write_leaves_no_wrong_copy() {
    let (original, volume) = filled();
    volume.rearrange_hot(&chains(&volume, 0), &Full).unwrap();
    for writes in 0.. {
        let device = Arc::new(original.copy());
        let volume = Volume::open(device.clone(), Options::default()).unwrap();
        device.lose_power_after(writes);
        let is_done = volume.rearrange_hot(&chains(&volume, 5), &Full).is_ok();
        let cut = Volume::open(Arc::new(device.after_power_cut(writes)), Options::default()).unwrap();
        assert_eq!(wrong_copies(&cut), 0, "after {writes} writes");
        if is_done {
            return assert!(writes > 10);
        }
    }
}

#[test]
fn a_damaged_frame_loses_its_own_copies_and_no_others() {
    let (device, volume) = filled();
    volume.rearrange_hot(&chains(&volume, 0), &Full).unwrap();
    let (before, frames) = (volume.leader().copies.table.current().blocks(), volume.leader().copies.frames());
    let frame = frames.all().iter().find(|frame| frame.place().len < frame.slots.len / 2).unwrap();
    device.write_at(volume.locate(frame.place())[0].start.offset(), &[9; BLOCK_SIZE]).unwrap();
    assert_eq!(volume.check_copies(&Full).unwrap(), frame.slots.len);
    assert_eq!(
        (volume.leader().copies.table.current().blocks(), wrong_copies(&volume)),
        (before - frame.slots.len, 0)
    );
}
