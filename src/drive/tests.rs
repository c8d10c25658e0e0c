use super::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// 100 cylinders of two tracks of 100 sectors of 512 bytes. A sector passes in 0.1 ms.
const SIMPLE: &str = "name = 'simple'\nrpm = 6000\nsector_bytes = 512\nheads = 2\nbus_mb_per_s = 1e6\n\
    zones = [{ cylinders = 100, sectors = 100, track_skew = 5, cylinder_skew = 20 }]\n\
    [seek]\nhead_switch_ms = 0.4\ncurve = [[1, 1.5], [82, 10.5]]\n";
const READ_CACHE: &str = "[cache]\nsegments = 2\nsegment_bytes = 51200\nread_ahead_bytes = 25600\n";
const WRITE_CACHE: &str = "[cache]\nwrite_bytes = 51200\nwrite_extents = 2\n";
pub(super) const CYLINDER: u64 = 200 * 512;

pub(super) fn simple(more: &str) -> Profile {
    Profile::from_toml(&format!("{SIMPLE}{more}")).unwrap()
}

fn built_in() -> impl Iterator<Item = Profile> {
    Profile::NAMES.iter().map(|name| Profile::named(name).unwrap())
}

#[track_caller]
fn assert_ms(found: f64, expected: f64) {
    assert!((found - expected).abs() < 1e-3, "{found} ms, not {expected} ms");
}

#[test]
fn a_read_seeks_then_waits_for_its_skewed_sector() {
    // Cylinder 10 begins 10 × 25 sectors round, so its sector 30 lies at 8 ms. The seek is 1.5 + √9.
    let service = Drive::new(&simple("")).serve(0.0, 10 * CYLINDER + 30 * 512, 1024, false);
    assert_eq!(service.seek_distance, 10);
    assert_ms(service.seek_ms, 4.5);
    assert_ms(service.rotation_ms, 3.5);
    assert_ms(service.transfer_ms, 0.2);
    assert_ms(service.total_ms, 8.2);
}

#[test]
fn a_long_transfer_pays_each_skew_once() {
    let service = Drive::new(&simple("")).serve(0.0, 0, 2 * CYLINDER, false);
    assert_ms(service.total_ms, 40.0 + 0.5 + 2.0 + 0.5);
}

#[test]
fn overhead_costs_a_sequential_reader_a_turn_unless_the_drive_reads_ahead() {
    let second_read_ms = |cache: &str| {
        let mut drive = Drive::new(&simple(&format!("[overhead]\nread_miss_ms = [0.3, 0.3]\n{cache}")));
        drive.serve(0.0, 0, 5120, false);
        drive.serve(0.0, 5120, 5120, false).total_ms
    };
    assert_ms(second_read_ms(""), 11.0);
    assert_ms(second_read_ms(READ_CACHE), 1.0);
}

#[test]
fn read_ahead_stops_at_its_limit_and_old_segments_are_evicted() {
    let mut drive = Drive::new(&simple(READ_CACHE));
    let mut hits = |now_ms, offset| drive.serve(now_ms, offset, 512, false).transfer_ms == 0.0;
    assert!(!hits(0.0, 0));
    assert!(hits(100.0, 50 * 512));
    assert!(!hits(200.0, 9 * CYLINDER));
    assert!(hits(300.0, 0));
    assert!(!hits(400.0, 9 * CYLINDER + 60 * 512));
    assert!(!hits(500.0, 30 * CYLINDER));
    assert!(!hits(600.0, 0));
}

#[test]
fn cached_writes_are_quick_until_the_cache_is_full_and_a_flush_pays_for_them() {
    let mut drive = Drive::new(&simple(WRITE_CACHE));
    let services = [10, 40, 55, 70].map(|cylinder| drive.serve(0.0, cylinder * CYLINDER, 512, true));
    assert!(services[..3].iter().all(|service| service.total_ms < 0.01), "one is on its way and two wait");
    assert!(services[3].total_ms > 1.5);
    let flush = drive.flush(0.0);
    assert_eq!(services.iter().map(|service| service.seek_distance).sum::<u64>() + flush.seek_distance, 70);
    assert!(flush.total_ms > 10.0);
    assert_ms(drive.flush(0.0).total_ms, 0.0);
}

#[test]
fn an_idle_drive_writes_its_cache_out() {
    let mut drive = Drive::new(&simple(WRITE_CACHE));
    drive.serve(0.0, 10 * CYLINDER, 512, true);
    let flush = drive.flush(100.0);
    assert_ms(flush.total_ms, 0.0);
    assert_ms(flush.background_ms, 5.1);
}

#[test]
fn sequential_work_runs_at_the_platters_rate() {
    let profile = Profile::default().scaled_to(256 << 20);
    for (write, size) in [(false, 64 << 10), (true, 64 << 10), (false, 4 << 20), (true, 4 << 20)] {
        let mut drive = Drive::new(&profile);
        let mut now_ms = 0.0;
        for offset in (0..256 << 20).step_by(size) {
            now_ms = drive.serve(now_ms, offset, size as u64, write).done_ms + 0.02;
        }
        let ratio = drive.flush(now_ms).done_ms / profile.transfer_ms(256 << 20);
        assert!((0.97..1.05).contains(&ratio), "{ratio} for write={write}, size={size}");
    }
}

#[test]
fn the_default_drive_does_random_reads_like_its_class() {
    let (profile, mut random) = (Profile::default(), StdRng::seed_from_u64(1));
    let mut drive = Drive::new(&profile);
    let mut read =
        || drive.serve(0.0, random.random_range(0..profile.capacity_bytes()), 4096, false).total_ms;
    let per_second = 2_000_000.0 / (0..2000).map(|_| read()).sum::<f64>();
    assert!((75.0..90.0).contains(&per_second), "{per_second}");
}

#[test]
fn an_idle_move_shortens_the_next_seek_but_must_finish_first() {
    let read_after_move = |now_ms| {
        let mut drive = Drive::new(&simple(""));
        drive.move_head(0.0, 82 * CYLINDER);
        drive.serve(now_ms, 82 * CYLINDER, 512, false)
    };
    assert_ms(read_after_move(50.0).seek_ms, 0.0);
    assert!(read_after_move(0.0).total_ms > 10.5);
}

#[test]
fn one_observed_read_tells_where_the_platter_is() {
    const LEAD_MS: f64 = 3.7;
    let (mut real, mut model) = (Drive::new(&simple("")), Drive::new(&simple("")));
    let done_ms = real.serve(LEAD_MS, 5 * CYLINDER, 512, false).done_ms - LEAD_MS;
    model.observe(0.0..done_ms, 5 * CYLINDER, 512, false);
    let truth = real.serve(100.0 + LEAD_MS, 60 * CYLINDER, 512, false);
    assert_ms(model.serve(100.0, 60 * CYLINDER, 512, false).total_ms, truth.total_ms);
}

#[test]
fn scaling_keeps_the_speeds_and_fits_the_size() {
    for profile in built_in() {
        for bytes in [1 << 30, 1 << 36, 1 << 50] {
            let scaled = profile.scaled_to(bytes);
            assert!((bytes..bytes + (4 << 20)).contains(&scaled.capacity_bytes()));
            let near = |found: f64, truth: f64| (found / truth - 1.0).abs() < 0.02;
            assert!(near(scaled.seek_ms(bytes / 3), profile.seek_ms(profile.capacity_bytes() / 3)));
            assert!(near(scaled.transfer_ms(1 << 20), profile.transfer_ms(1 << 20)));
        }
    }
}

#[test]
fn any_request_on_any_drive_takes_a_finite_time_that_covers_its_parts() {
    let mut random = StdRng::seed_from_u64(2);
    for profile in built_in().flat_map(|profile| [profile.scaled_to(0), profile.scaled_to(u64::MAX), profile])
    {
        let (mut drive, mut now_ms) = (Drive::new(&profile), 0.0);
        for round in 0..4000 {
            // Absurd sizes come last, since the clock loses its precision after them.
            let (offset_shift, size_shift) = if round < 3900 { (36, 42) } else { (0, 0) };
            let offset = u64::MAX >> random.random_range(offset_shift..64) >> random.random_range(0..2);
            let size = random.random::<u64>() >> random.random_range(size_shift..64);
            let service = drive.serve(now_ms, offset, size, random.random());
            assert!(service.total_ms.is_finite() && service.total_ms >= 0.0, "{service:?}");
            let parts_ms = service.seek_ms + service.rotation_ms + service.transfer_ms;
            assert!(round >= 3900 || parts_ms <= service.total_ms + 0.05, "{service:?}");
            now_ms = service.done_ms + random.random_range(-10.0..20.0);
        }
    }
}

#[test]
fn built_in_profiles_carry_their_names_and_survive_printing() {
    for (name, profile) in Profile::NAMES.iter().zip(built_in()) {
        assert_eq!(&profile.name, name);
        assert_eq!(Profile::from_toml(&profile.to_toml()).unwrap(), profile);
    }
}

#[test]
fn a_bad_profile_is_refused_by_the_name_of_its_key() {
    for (good, bad, named) in [
        ("rpm = 6000", "rpm = 0", "rpm"),
        ("rpm = 6000", "rpm = nan", "rpm"),
        ("rpm = 6000", "rmp = 6000", "rmp"),
        ("heads = 2", "", "heads"),
        ("sector_bytes = 512", "sector_bytes = 520", "sector_bytes"),
        ("sectors = 100", "sectors = 0", "zones[0].sectors"),
        ("track_skew = 5", "spares = 200", "zones[0].spares"),
        ("cylinders = 100, sectors = 100", "cylinders = 1000000000000, sectors = 1000000", "zones"),
        ("[1, 1.5], [82, 10.5]", "", "seek.curve"),
        ("[82, 10.5]", "[1, 10.5]", "seek.curve"),
        ("10.5", "-1", "seek.curve[1]"),
        ("[seek]", "[cache]\nsegments = 99999999999\n[seek]", "cache.segments"),
        ("[seek]", "[cache]\nwrite_bytes = 4096\n[seek]", "cache.write_extents"),
    ] {
        let message = Profile::from_toml(&SIMPLE.replace(good, bad)).unwrap_err().to_string();
        assert!(message.contains(named), "{bad}: {message}");
    }
}
