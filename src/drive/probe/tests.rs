use super::*;
use crate::drive::Drive;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// A disk in virtual time, behind a host that now and then is late to issue a read or to notice its end.
struct Simulated<F> {
    size: u64,
    now_ms: f64,
    late_share: f64,
    random: StdRng,
    done_ms: F,
}

impl<F> Simulated<F> {
    fn dawdle(&mut self) {
        let longest_ms = if self.random.random_bool(self.late_share) { 6.0 } else { 0.04 };
        self.now_ms += self.random.random_range(0.0..longest_ms);
    }
}

impl<F: FnMut(f64, u64, u64) -> io::Result<f64>> Subject for Simulated<F> {
    fn size(&self) -> u64 {
        self.size
    }

    fn now_ms(&self) -> f64 {
        self.now_ms
    }

    fn wait_until(&mut self, time_ms: f64) {
        self.now_ms = self.now_ms.max(time_ms);
    }

    fn read(&mut self, offset: u64, size: u64) -> io::Result<()> {
        assert!(offset.is_multiple_of(BLOCK_BYTES) && size.is_multiple_of(BLOCK_BYTES));
        assert!(size <= LONGEST_READ_BYTES && offset + size <= self.size);
        self.dawdle();
        self.now_ms = (self.done_ms)(self.now_ms, offset, size)?;
        self.dawdle();
        Ok(())
    }

    fn progress(&mut self, share: f64) {
        assert!((0.0..=1.0).contains(&share));
    }
}

fn probe_with(
    size: u64,
    late_share: f64,
    done_ms: impl FnMut(f64, u64, u64) -> io::Result<f64>,
) -> Result<Profile, ProbeError> {
    probe(&mut Simulated { size, now_ms: 0.0, late_share, random: StdRng::seed_from_u64(1), done_ms }, 2)
}

fn probe_model(truth: &Profile, late_share: f64) -> Profile {
    let mut drive = Drive::new(truth);
    let done_ms = |now_ms, offset, size| Ok(drive.serve(now_ms, offset, size, false).done_ms);
    let found = probe_with(truth.capacity_bytes(), late_share, done_ms).unwrap();
    assert_eq!(Profile::from_toml(&found.to_toml()).unwrap(), found);
    found
}

#[track_caller]
fn assert_near(found: f64, truth: f64, tolerance: f64) {
    assert!((found / truth - 1.0).abs() <= tolerance, "found {found}, but it is {truth}");
}

fn assert_same_seeks(found: &Profile, truth: &Profile, parts: &[u64], tolerance: f64) {
    for part in parts {
        let distance = truth.capacity_bytes() / part;
        assert_near(found.seek_ms(distance), truth.seek_ms(distance), tolerance);
    }
}

#[test]
fn finds_the_rotation_seeks_and_zones_of_a_modern_disk() {
    let truth = Profile::default();
    let found = probe_model(&truth, 0.0);
    assert_near(found.rpm, truth.rpm, 0.0001);
    assert_same_seeks(&found, &truth, &[1, 2, 10, 100, 1000, 100_000], 0.15);
    assert_near(found.capacity_bytes() as f64, truth.capacity_bytes() as f64, 0.001);
    assert_eq!(found.zones.len(), truth.zones.len());
    for (found, truth) in found.zones.iter().zip(&truth.zones) {
        assert_near(f64::from(found.sectors) * 512.0, f64::from(truth.sectors) * 4096.0, 0.02);
    }
}

#[test]
fn a_busy_machine_does_not_spoil_the_profile() {
    let truth = Profile::default();
    let found = probe_model(&truth, 0.2);
    assert_near(found.rpm, truth.rpm, 0.001);
    assert_same_seeks(&found, &truth, &[1, 2, 10, 100, 1000, 100_000], 0.15);
    assert_near(found.transfer_ms(1 << 20), truth.transfer_ms(1 << 20), 0.05);
}

#[test]
fn finds_the_rotation_long_seeks_and_rate_of_every_built_in_drive() {
    for name in Profile::NAMES {
        let truth = Profile::named(name).unwrap();
        let found = probe_model(&truth, 0.01);
        assert_near(found.rpm, truth.rpm, 0.001);
        assert_same_seeks(&found, &truth, &[1, 2, 5], 0.15);
        let sustained_ms = truth.transfer_ms(1_000_000).max(1000.0 / truth.bus_mb_per_s);
        assert_near(found.transfer_ms(1_000_000), sustained_ms, 0.1);
    }
}

#[test]
fn delays_of_half_a_turn_do_not_double_the_speed() {
    let truth = Profile::default();
    let (mut drive, mut random) = (Drive::new(&truth), StdRng::seed_from_u64(4));
    let done_ms = |now_ms, offset, size| {
        let late_ms = if random.random_bool(0.4) { random.random_range(3.0..5.0) } else { 0.0 };
        Ok(drive.serve(now_ms, offset, size, false).done_ms + late_ms)
    };
    let found = probe_with(truth.capacity_bytes(), 0.0, done_ms).unwrap();
    assert_near(found.rpm, truth.rpm, 0.001);
    assert_same_seeks(&found, &truth, &[1, 10, 1000], 0.15);
}

#[test]
fn the_tick_of_an_overloaded_kernel_is_not_taken_for_rotation() {
    let truth = Profile::default();
    let (mut drive, mut random) = (Drive::new(&truth), StdRng::seed_from_u64(5));
    let done_ms = |now_ms, offset, size| {
        let done_ms = drive.serve(now_ms, offset, size, false).done_ms;
        Ok(if random.random_bool(0.8) {
            (done_ms / 4.0 + random.random_range(0.0..3.0)).ceil() * 4.0
        } else {
            done_ms
        })
    };
    let result = probe_with(truth.capacity_bytes(), 0.0, done_ms);
    assert!(matches!(result, Err(ProbeError::NoRhythm)), "{result:?}");
}

#[test]
fn a_fast_drive_is_not_taken_for_one_of_half_its_speed() {
    let truth = Profile { rpm: 15_030.0, ..Profile::default() };
    assert_near(probe_model(&truth, 0.05).rpm, truth.rpm, 0.001);
}

#[test]
fn outlasts_a_cache_of_many_segments() {
    let mut truth = Profile::default();
    truth.cache.segments = 150;
    let found = probe_model(&truth, 0.01);
    assert_near(found.rpm, truth.rpm, 0.001);
    assert_same_seeks(&found, &truth, &[1, 10, 1000], 0.15);
}

#[test]
fn finds_no_platter_in_flash() {
    let result = probe_with(1 << 40, 0.1, |now_ms, _, _| Ok(now_ms + 0.08));
    assert!(matches!(result, Err(ProbeError::TooQuick(_))), "{result:?}");
}

#[test]
fn finds_no_platter_in_a_slow_device_that_does_not_turn() {
    let mut random = StdRng::seed_from_u64(3);
    let erratic = probe_with(1 << 40, 0.0, |now_ms, _, _| Ok(now_ms + random.random_range(4.0..20.0)));
    let steady = probe_with(1 << 40, 0.0, |now_ms, _, _| Ok(now_ms + 8.0));
    for result in [erratic, steady] {
        assert!(matches!(result, Err(ProbeError::NoRhythm)), "{result:?}");
    }
}

#[test]
fn gives_up_on_a_crawling_disk_and_names_a_failed_read() {
    let crawling = probe_with(1 << 40, 0.0, |now_ms, _, _| Ok(now_ms + 5000.0));
    assert!(matches!(crawling, Err(ProbeError::TooSlow(_))), "{crawling:?}");
    let failing = probe_with(1 << 40, 0.0, |_, _, _| Err(io::Error::other("bad sector")));
    assert!(matches!(failing, Err(ProbeError::Read { .. })), "{failing:?}");
}
