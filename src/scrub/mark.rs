//! How far a scrub has come, kept on the volume so that one which is stopped goes on from there.

use crate::address::Physical;
use crate::fs::store::Keys;
use crate::fs::tree::Key;
use crate::volume::Volume;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// All before `keys` is checked, and so is what they have before `place`. A block that has moved there
/// since was checked by its move.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Mark {
    pub keys: Keys,
    pub place: Physical,
    pub checked_bytes: u64,
    pub mended: u64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stored {
    /// Object, kind and offset. A second key of zeros stands for the end.
    keys: [[U64; 3]; 2],
    place: U64,
    checked_bytes: U64,
    mended: U64,
}

impl Mark {
    pub const START: Self = Self { keys: Keys::ALL, place: Physical(0), checked_bytes: 0, mended: 0 };

    pub fn load(volume: &Volume) -> Option<Self> {
        let stored = Stored::read_from_bytes(&volume.health().scrub_mark()).ok()?;
        let [low, high] = stored.keys.map(|key| key.map(U64::get)).map(|[object, kind, offset]| Key {
            object,
            kind: kind as u8,
            offset,
        });
        Some(Self {
            keys: Keys { low, high: (high != Key::MIN).then_some(high) },
            place: Physical(stored.place.get()),
            // No volume is larger, and sums of such numbers cannot overflow.
            checked_bytes: stored.checked_bytes.get().min(1 << 48),
            mended: stored.mended.get().min(1 << 48),
        })
    }

    /// It goes to the disk with the rest of the volume's health.
    pub fn keep(self, volume: &Volume) {
        let keys = [self.keys.low, self.keys.high.unwrap_or(Key::MIN)];
        let stored = Stored {
            keys: keys.map(|key| [key.object, key.kind.into(), key.offset].map(U64::new)),
            place: self.place.0.into(),
            checked_bytes: self.checked_bytes.into(),
            mended: self.mended.into(),
        };
        *volume.health().scrub_mark() = stored.as_bytes().into();
    }
}
