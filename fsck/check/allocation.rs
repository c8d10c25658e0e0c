//! The bitmaps and summaries that a set of used blocks should have.

use super::block_set::BlockSet;
use super::findings::Findings;
use super::reader::Reader;
use super::tree::Tree;
use annealfs::fs::Result;
use annealfs::fs::space::bitmap::{REGION_GROUPS, Summary};
use annealfs::fs::tree::{Key, Kind};
use std::collections::BTreeMap;
use zerocopy::{FromZeros, IntoBytes};

/// The items that record `used`, in key order.
pub fn items(used: &BlockSet) -> impl Iterator<Item = (Key, Vec<u8>)> {
    let mut summaries = BTreeMap::new();
    for (group, bitmap) in used.bitmaps() {
        let summary = summaries.entry(group / REGION_GROUPS).or_insert_with(Summary::new_zeroed);
        summary[(group % REGION_GROUPS) as usize] = bitmap.shortfall().into();
    }
    let bitmaps =
        used.bitmaps().map(|(group, it)| (Key::global(Kind::Bitmap, group), it.as_bytes().to_vec()));
    bitmaps
        .chain(summaries.into_iter().map(|(at, it)| (Key::global(Kind::Summary, at), it.as_bytes().to_vec())))
}

/// Compares the stored items with those of `used`.
pub fn check(reader: &Reader, tree: &Tree, used: &BlockSet, findings: &mut Findings) -> Result<()> {
    let (mut unmarked, mut leaked, mut is_wrong) = (0, 0, false);
    let mut compare = |key: Key, stored: &[u8], right: &[u8]| {
        if stored == right && !right.is_empty() {
            return;
        }
        is_wrong = true;
        if key.kind == Kind::Bitmap as u8 {
            let beyond = |these: &[u8], those: &[u8]| -> u64 {
                let those = those.iter().chain(std::iter::repeat(&0));
                these.iter().zip(those).map(|(this, that)| u64::from((this & !that).count_ones())).sum()
            };
            (unmarked, leaked) = (unmarked + beyond(right, stored), leaked + beyond(stored, right));
        }
    };
    let mut expected = items(used).peekable();
    tree.scan(reader, Key::global(Kind::Bitmap, 0)..=Key::global(Kind::Summary, u64::MAX), |key, stored| {
        while let Some((missing, right)) = expected.next_if(|(next, _)| *next < key) {
            compare(missing, &[], &right);
        }
        compare(key, stored, &expected.next_if(|(next, _)| *next == key).map(|it| it.1).unwrap_or_default());
        Ok(())
    })?;
    expected.for_each(|(missing, right)| compare(missing, &[], &right));
    if unmarked + leaked > 0 {
        findings.safe(None, format!("{unmarked} used blocks are marked free, and {leaked} free blocks used"));
    } else if is_wrong {
        findings.safe(None, "the summary of free space is wrong");
    }
    Ok(())
}
