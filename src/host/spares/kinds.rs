//! Who keeps spares, where, and how they are recognised. Places are offsets in bytes.

use super::{Header, ext};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

pub struct Kind {
    pub name: &'static str,
    pub magic_at: usize,
    /// Any of these, which are equally long.
    pub magics: &'static [&'static [u8]],
    /// What else must hold, where the magic is short.
    pub is_sound: fn(&Header) -> bool,
    /// The place of the superblock that is no spare, if that is fixed.
    pub first: Option<u64>,
    /// Where the spares lie by default on a device of this size.
    pub usual: fn(u64) -> Vec<u64>,
    /// Where they lie according to one superblock.
    pub others: fn(&Header, u64) -> Vec<u64>,
}

impl Kind {
    pub fn matches(&self, header: &Header) -> bool {
        self.magics.iter().any(|magic| header.0[self.magic_at..].starts_with(magic))
            && (self.is_sound)(header)
    }

    const fn new(
        name: &'static str,
        magic_at: usize,
        magics: &'static [&'static [u8]],
        usual: fn(u64) -> Vec<u64>,
    ) -> Self {
        Self { name, magic_at, magics, is_sound: |_| true, first: None, usual, others: |_, _| Vec::new() }
    }
}

/// So far before the end of the device's last whole `unit`. Too far gives a place beyond any device.
fn before_end(size: u64, unit: u64, distance: u64) -> u64 {
    (size / unit * unit).wrapping_sub(distance)
}

/// The second and the last allocation group, for each number of them that mkfs.xfs chooses.
fn usual_xfs(size: u64) -> Vec<u64> {
    const LARGEST_GROUP_BLOCKS: u64 = (1 << 28) - 1;
    let blocks = size / (4 * KIB);
    let groups = [4, 16, 32].map(|count| blocks.div_ceil(count).clamp(1, LARGEST_GROUP_BLOCKS));
    let ends = groups.into_iter().flat_map(|group| [group, blocks.saturating_sub(1) / group * group]);
    ends.map(|block| block * 4 * KIB).collect()
}

fn other_xfs(header: &Header, size: u64) -> Vec<u64> {
    let (block_bytes, group_blocks, groups) = (header.big(4, 4), header.big(84, 4), header.big(88, 4));
    let group_bytes = block_bytes * group_blocks;
    let is_sound = block_bytes.is_power_of_two() && block_bytes <= 64 * KIB && group_bytes >= 16 * MIB;
    let count = if is_sound { groups.min(size / group_bytes + 1).min(super::MOST_PLACES as u64) } else { 0 };
    (1..count).map(|group| group * group_bytes).collect()
}

/// The layout in each superblock lists them all, in sectors.
fn other_bcachefs(header: &Header, _: u64) -> Vec<u64> {
    let listed = (0..header.little(258, 1).min(61) as usize).map(|index| header.little(264 + 8 * index, 8));
    listed.map(|sector| sector.saturating_mul(512)).collect()
}

/// Two labels at each end.
fn usual_zfs(size: u64) -> Vec<u64> {
    let [third, fourth] = [512, 256].map(|distance| before_end(size, 256 * KIB, distance * KIB));
    [0, 256 * KIB, third, fourth].map(|label| label.saturating_add(16 * KIB)).into()
}

/// Sector 256, the last, and 256 before the last.
fn usual_udf(size: u64) -> Vec<u64> {
    let anchors =
        |sector| [256 * sector, before_end(size, sector, sector), before_end(size, sector, 257 * sector)];
    [512, 2048, 4096].into_iter().flat_map(anchors).collect()
}

/// The fifth byte of a tag is the sum of the others.
fn is_udf_tag(header: &Header) -> bool {
    let sum = header.0[..16].iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
    sum == header.0[4].wrapping_mul(2)
}

fn last_sectors(size: u64) -> Vec<u64> {
    [512, 4096].map(|sector| before_end(size, sector, sector)).into()
}

pub static KINDS: [Kind; 17] = [
    ext::KIND,
    Kind { first: Some(0), others: other_xfs, ..Kind::new("XFS", 0, &[b"XFSB"], usual_xfs) },
    Kind { first: Some(64 * KIB), ..Kind::new("btrfs", 64, &[b"_BHRfS_M"], |_| vec![64 * MIB, 256 * GIB]) },
    Kind {
        first: Some(0),
        // It follows the last sector of the filesystem.
        others: |header, _| vec![header.little(40, 8).saturating_mul(header.little(11, 2))],
        ..Kind::new("NTFS", 3, &[b"NTFS    "], last_sectors)
    },
    Kind::new("FAT32", 82, &[b"FAT32   "], |_| vec![6 * 512, 6 * 4096]),
    Kind::new("exFAT", 3, &[b"EXFAT   "], |_| vec![12 * 512, 12 * 4096]),
    Kind::new("f2fs", 0, &[b"\x10\x20\xf5\xf2"], |_| vec![5 * KIB, 17 * KIB]),
    Kind::new("JFS", 0, &[b"JFS1"], |_| vec![60 * KIB]),
    Kind::new("HFS+", 0, &[b"H+\0\x04", b"HX\0\x05"], |size| vec![before_end(size, 512, KIB)]),
    Kind::new("NILFS2", 0, &[b"\x02\0\0\0\0\0\x34\x34"], |size| vec![before_end(size, 4 * KIB, 4 * KIB)]),
    Kind::new("OCFS2", 0, &[b"OCFSV2"], |_| (0..6).map(|step| GIB << (2 * step)).collect()),
    Kind { is_sound: is_udf_tag, ..Kind::new("UDF", 0, &[b"\x02\0\x02\0", b"\x02\0\x03\0"], usual_udf) },
    Kind {
        others: other_bcachefs,
        ..Kind::new("bcachefs", 24, &[b"\xc6\x85\x73\xf6\x66\xce\x90\xa9"], |_| vec![4 * KIB])
    },
    Kind::new("ZFS", 20, &[b"\0\0\0\x07version"], usual_zfs),
    Kind::new("md RAID", 0, &[b"\xfc\x4e\x2b\xa9", b"\xa9\x2b\x4e\xfc"], |size| {
        vec![before_end(size, 64 * KIB, 64 * KIB), before_end(size, 4 * KIB, 8 * KIB)]
    }),
    Kind {
        first: Some(512),
        others: |header, _| vec![header.little(32, 8).saturating_mul(512)],
        ..Kind::new("GPT", 0, &[b"EFI PART"], last_sectors)
    },
    // A smaller volume would not write over it.
    Kind::new("annealfs", 0, &[b"ANNEALFS"], |size| vec![before_end(size, 4 * KIB, 4 * KIB)]),
];
