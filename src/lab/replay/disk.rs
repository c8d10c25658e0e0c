//! The traced disk, divided into virtual cylinders and set on a modelled drive.

use super::Error;
use crate::address::{BLOCK_BYTES, Block, Cylinder, Physical, Span};
use crate::drive::Profile;
use crate::layout::Placement;
use crate::trace::Access;
use std::sync::Arc;

/// About as many virtual cylinders as Geist used.
const USUAL_CYLINDERS: u64 = 2048;
const SMALLEST_USUAL_CYLINDER_BYTES: u64 = 64 << 10;
const MOST_CYLINDERS: u64 = 1 << 22;

/// Runs from offset 0 to the end of the highest request, with a hot area let in if it has one.
#[derive(Clone, Debug)]
pub struct Disk {
    pub profile: Profile,
    /// Everything at its own address.
    pub unmoved: Placement,
    /// Up to the end of the highest request, the hot area included.
    pub bytes: u64,
}

impl Disk {
    pub fn new(accesses: &[Access], profile: &Profile, cylinder_bytes: Option<u64>) -> Result<Self, Error> {
        let bytes = accesses.iter().map(Access::end).max().ok_or(Error::Empty)?;
        let usual_bytes = (bytes / USUAL_CYLINDERS).next_power_of_two().max(SMALLEST_USUAL_CYLINDER_BYTES);
        let cylinder_bytes = cylinder_bytes.unwrap_or(usual_bytes);
        if !cylinder_bytes.is_multiple_of(BLOCK_BYTES)
            || !(1..=usual_bytes.max(1 << 40)).contains(&cylinder_bytes)
        {
            return Err(Error::CylinderSize);
        }
        let cylinders = bytes.div_ceil(cylinder_bytes);
        if cylinders > MOST_CYLINDERS {
            return Err(Error::TooManyCylinders {
                least_bytes: bytes.div_ceil(MOST_CYLINDERS).next_power_of_two(),
            });
        }
        let unmoved = Placement {
            origin: Physical(0),
            cylinder_blocks: cylinder_bytes / BLOCK_BYTES,
            cylinders: cylinders as u32,
            hot_area: Span::default(),
            map: Arc::default(),
            hot: Arc::default(),
        };
        Ok(Self { profile: profile.clone(), unmoved, bytes }.holding(bytes))
    }

    /// With the drive enlarged, if need be, to reach `bytes`.
    fn holding(mut self, bytes: u64) -> Self {
        if bytes > self.profile.capacity_bytes() {
            self.profile = self.profile.scaled_to(bytes);
        }
        self
    }

    /// With room for every cylinder to lie at any position, the last and partly used one included.
    pub(super) fn for_moving(&self) -> Self {
        self.clone().holding(u64::from(self.unmoved.cylinders) * self.cylinder_bytes())
    }

    /// With whole cylinders let in before cylinder `at`. Seeks across them pay for it.
    pub(super) fn with_hot_area(&self, hot_bytes: u64, at: Cylinder) -> Self {
        let mut disk = self.clone();
        let blocks = hot_bytes.min(self.bytes).div_ceil(BLOCK_BYTES);
        let added = blocks.div_ceil(self.unmoved.cylinder_blocks);
        disk.unmoved.hot_area = Span::new(self.unmoved.span_of(at).start, blocks);
        disk.unmoved.cylinders += added as u32;
        disk.bytes += added * self.cylinder_bytes();
        disk.for_moving()
    }

    pub fn cylinder_bytes(&self) -> u64 {
        self.unmoved.cylinder_blocks * BLOCK_BYTES
    }

    /// `access` in this disk's logical addresses: one part, or two if it spans the hot area's place.
    pub(super) fn logical(&self, access: Access) -> impl Iterator<Item = Access> + use<> {
        let hot_area = self.unmoved.hot_area;
        let (seam, shift) = match hot_area.len {
            0 => (u64::MAX, 0),
            len => {
                (hot_area.start.offset(), len.next_multiple_of(self.unmoved.cylinder_blocks) * BLOCK_BYTES)
            }
        };
        let size_below = seam.saturating_sub(access.offset).min(access.size.into()) as u32;
        let below = Access { size: size_below, ..access };
        let offset = access.offset + u64::from(size_below) + shift;
        [below, Access { offset, size: access.size - size_below, ..access }]
            .into_iter()
            .filter(|part| part.size > 0)
    }

    /// The cylinder in which each request starts.
    pub fn visits(&self, accesses: &[Access]) -> Vec<Cylinder> {
        let parts = accesses.iter().flat_map(|&access| self.logical(access));
        parts.map(|part| self.unmoved.cylinder_of(Block(part.offset / BLOCK_BYTES))).collect()
    }
}
