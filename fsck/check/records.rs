//! Checking what lies outside the tree: superblocks, the records kept twice, and the journal.

use super::Observer;
use super::findings::Findings;
use annealfs::address::Physical;
use annealfs::fs::store::{Anchor, JOURNAL_BLOCKS, Recovered, recover};
use annealfs::volume::{CopyState, Record, Superblock, Volume};
use zerocopy::FromZeros;

/// What must be written again outside the tree.
#[derive(Default)]
pub struct Stale {
    pub superblocks: Vec<Physical>,
    pub has_learned: bool,
}

pub fn check_copies(volume: &Volume, observer: &dyn Observer, findings: &mut Findings) -> Stale {
    let mut stale = Stale::default();
    for place in volume.superblock().places() {
        match Superblock::read_copy(&*volume.device(), place) {
            Ok(copy) if copy == *volume.superblock() => continue,
            Ok(copy) if copy.is_of(&volume.superblock()) => {
                observer.note(&format!("an update of the superblock in block {place} was interrupted"));
            }
            _ => findings.safe(None, format!("the superblock in block {place} is damaged; another is whole")),
        }
        stale.superblocks.push(place);
    }
    for record in Record::ALL {
        let (health, name) = (volume.record_state(record), record.name());
        if record == Record::Learned {
            stale.has_learned = health.contains(&CopyState::Damaged);
            if stale.has_learned {
                observer.note(&format!("a copy of the {name} is damaged, which can cost only speed"));
            }
            continue;
        }
        if record == Record::Health {
            if health.contains(&CopyState::Damaged) {
                observer.note(&format!("a copy of the {name} is damaged, which loses no data"));
            }
            continue;
        }
        if let Some(copy) = health.iter().position(|&health| health == CopyState::Damaged)
            && health.contains(&CopyState::Current)
        {
            findings.safe(None, format!("copy {} of the {name} is damaged; the other is whole", copy + 1));
        }
    }
    for (copy, _) in volume.check_roster().unwrap_or_default() {
        findings.safe(None, format!("{copy} is damaged"));
    }
    let pending = volume.progress().pending.len();
    if pending > 0 {
        observer.note(&format!("{pending} exchanges of cylinders are pending"));
    }
    stale
}

/// Replays as much of the journal as can be, in memory.
pub fn replay(volume: &Volume, observer: &dyn Observer, findings: &mut Findings) -> Recovered {
    let recovered = recover(volume).unwrap_or_else(|_| {
        let anchor = Anchor::read(volume).unwrap_or_else(|_| {
            findings.lossy(None, "the journal anchor is lost or describes an impossible filesystem");
            // No root makes for a search of the volume, and the smallest journal hides nothing from it.
            let journal_blocks = (*JOURNAL_BLOCKS.start() as u32).into();
            Anchor { journal_blocks, hash_key: rand::random(), ..Anchor::new_zeroed() }
        });
        Recovered { anchor, nodes: Vec::new(), records: 0, is_damaged: true }
    });
    if recovered.records > 0 {
        observer.note(&format!("the journal holds {} records to replay", recovered.records));
    }
    if recovered.is_damaged {
        findings
            .lossy(None, "the journal is damaged; the latest changes before the last mount ended are gone");
    }
    recovered
}
