//! `annealfs report` on volumes, and `annealfs demo`.

#[path = "../support/mod.rs"]
pub mod support;

use rand::prelude::*;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;
use support::image::Image;
use support::machine::{Need, has, isolate};
use support::noise;
use support::programs::{Outcome, annealfs};

/// Slow enough that the drive, and not a busy machine, decides how long a start takes.
const DRIVE: &str = "fujitsu-eagle";
/// The name of a program, and so of its habit.
const HOSTILE: &str = "<img src=x>&";

/// An image of 1,200 files, and a program that has read 80 of them once.
struct Used {
    image: Image,
    files: Vec<String>,
}

impl Used {
    fn new() -> Option<Self> {
        Self::timed().map(|(used, _)| used)
    }

    /// With the time of that start.
    fn timed() -> Option<(Self, f64)> {
        isolate();
        let image = has(&[Need::Fuse]).then(|| Image::new("128M"))?;
        let mount = image.mount_with("adapt=off");
        let mut files: Vec<String> = (0..1200).map(|file| format!("{}/{file}", file / 20)).collect();
        for (number, file) in files.iter().enumerate() {
            fs::create_dir_all(mount.join(file).parent().unwrap()).unwrap();
            // Whole blocks of noise, since a forecast counts on no packing.
            fs::write(mount.join(file), noise(number as u64, if number % 4 == 0 { 8192 } else { 40_000 }))
                .unwrap();
        }
        mount.unmount();
        files = files.into_iter().step_by(4).collect();
        files.shuffle(&mut StdRng::seed_from_u64(1));
        files.truncate(80);
        fs::copy("/bin/cat", image.scratch.join(HOSTILE)).unwrap();
        let used = Self { image, files };
        let first_ms = used.start_ms(&format!("adapt=on,emulate={DRIVE}"));
        Some((used, first_ms))
    }

    fn start_ms(&self, options: &str) -> f64 {
        let mount = self.image.mount_with(options);
        let mut program = Command::new(self.image.scratch.join(HOSTILE));
        // A cat that is one name of a larger program goes by this.
        std::os::unix::process::CommandExt::arg0(&mut program, "cat");
        let began = Instant::now();
        program.args(&self.files).current_dir(&*mount).stdout(Stdio::null()).succeeds();
        let elapsed = began.elapsed();
        mount.unmount();
        elapsed.as_secs_f64() * 1000.0
    }

    /// What has been gained, what is still to gain, and the page.
    fn report(&self, target: &Path) -> [String; 3] {
        let page = self.image.scratch.join("page.html");
        let said = annealfs("report")
            .arg(target)
            .args(["--drive", DRIVE, "--steps=2000", "-o"])
            .arg(&page)
            .succeeds();
        let (gained, to_gain) = said.trim().split_once('\n').unwrap();
        [gained.into(), to_gain.into(), fs::read_to_string(page).unwrap()]
    }

    fn optimize(&self) {
        annealfs("optimize").args(["--only=hot", "--drive", DRIVE]).arg(&self.image.path).succeeds();
    }
}

/// The numbers of the first `A to B ms` in `text`.
fn before_and_after_ms(text: &str) -> [f64; 2] {
    let words: Vec<&str> = text.split_whitespace().collect();
    let found = words.windows(4).find(|words| words[1] == "to" && words[3].starts_with("ms"));
    [0, 2].map(|at| found.unwrap_or_else(|| panic!("{text}"))[at].parse().unwrap())
}

#[test]
fn a_gain_goes_from_still_to_gain_to_gained_and_agrees_with_status() {
    let Some(used) = Used::new() else { return };
    let [gained, to_gain, _] = used.report(&used.image.path);
    assert!(gained.starts_with("Gained so far: nothing"), "{gained}");
    let promised = before_and_after_ms(&to_gain);
    used.optimize();

    let mount = used.image.mount_with(&format!("drive={DRIVE}"));
    let [gained, to_gain, page] = used.report(&mount);
    let status = annealfs("status").arg("--verbose").arg(&*mount).succeeds();
    let verdict = status.lines().find_map(|line| line.trim().strip_prefix("Habits: copied")).unwrap();
    assert_eq!([before_and_after_ms(&gained), before_and_after_ms(verdict)], [promised; 2]);
    assert!(!to_gain.contains("starts") && !page.contains("would cut the modelled"), "{to_gain}");
    assert!(page.contains(verdict) && page.contains("<h2>Order of files</h2>"));
    let order = ["Health", "Free space", "Time saved", "Next", "<details><summary>The papers'"];
    assert!(order.map(|it| page.find(it).unwrap()).is_sorted() && !page.contains("<details open"));
    assert!(page.contains("<td>&lt;img src=x&gt;&amp;</td>") && !page.contains("<img"));
    annealfs("report").arg(&*mount).arg("-o").arg(&used.image.path).is_refused("is an annealfs image");
    mount.unmount();
}

#[test]
fn the_predicted_times_are_those_of_starts_on_the_emulated_drive() {
    let Some(used) = Used::new() else { return };
    let least_ms = |options: &str| (0..2).map(|_| used.start_ms(options)).fold(f64::MAX, f64::min);
    let timed = format!("adapt=off,emulate={DRIVE}");
    let (own_ms, before_ms) = (least_ms("adapt=off"), least_ms(&timed));
    used.optimize();
    let measured_ms = [before_ms, least_ms(&timed)];
    let predicted_ms = before_and_after_ms(&used.report(&used.image.path)[0]);
    println!(
        "predicted {predicted_ms:?}, measured {measured_ms:.0?}, of which the program's own {own_ms:.0}"
    );
    // The chain's nodes pack, and a frame comes in one read, so a learned start may beat its forecast.
    for ((predicted_ms, measured_ms), least) in predicted_ms.into_iter().zip(measured_ms).zip([0.8, 0.5]) {
        assert!((least * predicted_ms..1.3 * predicted_ms + 2.0 * own_ms).contains(&measured_ms));
    }
    assert!(predicted_ms[1] < predicted_ms[0] / 2.0);
}

#[test]
fn status_answers_in_order_with_the_starts_that_it_timed() {
    let Some((used, first_ms)) = Used::timed() else { return };
    used.optimize();
    let latest_ms = used.start_ms(&format!("adapt=on,emulate={DRIVE}"));
    let mount = used.image.mount();
    let start = &mount.status("measured_starts")[0];
    let told = ["first_ms", "latest_ms"].map(|key| start[key].as_f64().unwrap());
    // A walker may outlast its program by a read.
    let is_true = (0.5 * first_ms..first_ms).contains(&told[0]) && told[1] < latest_ms + 100.0;
    assert!(is_true && told[1] > 50.0 && told[1] < told[0], "{told:?} for {first_ms} and {latest_ms}");

    let said = annealfs("status").arg(mount.join("7")).succeeds();
    let headings: Vec<&str> = said.lines().map(|line| line[..13].trim()).collect();
    assert_eq!(headings, ["Health:", "Scrub:", "Free space:", "Time saved:", "", "Next:"], "{said}");
    assert!(said.contains("latest (measured)\n") && said.contains("of 1 habit (modelled)\n"), "{said}");
    let table = annealfs("habits").arg(&*mount).succeeds();
    let row = table.lines().nth(1).unwrap();
    assert!(row.starts_with(HOSTILE) && row.contains("100%") && !row.contains(" - "), "{table}");
    mount.unmount();
}

#[test]
fn a_name_stays_text_in_every_error() {
    isolate();
    let (image, name) = (Image::absent(), "a\x1b[2J\nb");
    let spelled = r"a\u{1b}[2J\nb";
    for verb in ["status", "habits", "health", "scrub", "optimize", "umount", "label", "trim", "replay"] {
        annealfs(verb).arg(image.scratch.join(name)).is_refused(spelled);
    }
    for name_of_program in ["mkfs-annealfs", "fsck-annealfs"] {
        let mut command = support::programs::program(name_of_program);
        command.args((name_of_program == "fsck-annealfs").then_some("-n"));
        command.arg(image.scratch.join(name)).is_refused(spelled);
    }
}

#[test]
fn a_file_out_of_order_is_named_as_text_until_a_round_has_tidied_it() {
    isolate();
    if !has(&[Need::Fuse]) {
        return;
    }
    let used = Used { image: Image::new("64M"), files: Vec::new() };
    let (mount, data) = (used.image.mount_with("adapt=on"), noise(1, 8 << 20));
    let file = fs::File::create(mount.join(HOSTILE)).unwrap();
    file.write_all_at(&data, 0).unwrap();
    for block in rand::seq::index::sample(&mut StdRng::seed_from_u64(1), 2048, 400) {
        file.write_all_at(&data[..4096], block as u64 * 4096).unwrap();
    }
    drop(file);
    mount.unmount();
    let [_, to_gain, page] = used.report(&used.image.path);
    assert!(to_gain.contains("in order") && page.contains("<td>/&lt;img src=x&gt;&amp;</td>"), "{to_gain}");
    annealfs("optimize").args(["--drive", DRIVE]).arg(&used.image.path).succeeds();
    let [gained, to_gain, page] = used.report(&used.image.path);
    assert!(
        gained.contains("in order") && !to_gain.contains("in order") && !page.contains("img src"),
        "{gained}"
    );
}

#[test]
fn a_volume_that_has_seen_nothing_says_so() {
    isolate();
    let used = Used { image: Image::new("32M"), files: Vec::new() };
    let [gained, to_gain, page] = used.report(&used.image.path);
    assert!(gained.contains("no habit") && to_gain.contains("nothing") && !page.contains("NaN"));
}

#[test]
fn the_demo_shows_each_tier_and_a_gain_that_survives_an_upgrade() {
    isolate();
    if !has(&[Need::Fuse]) {
        return;
    }
    let said = annealfs("demo").succeeds();
    // The model's figure, which a busy machine does not change.
    let service_ms = |name: &str| -> f64 {
        said.lines().find(|line| line.starts_with(name)).unwrap().rsplit(' ').nth(1).unwrap().parse().unwrap()
    };
    let first_ms = service_ms("first start");
    assert!(
        service_ms("cylinders moved") < first_ms && service_ms("just upgraded") > first_ms / 2.0,
        "{said}"
    );
    assert!(service_ms("hot area too").max(service_ms("after one round")) < first_ms / 4.0, "{said}");
    assert!(said.contains("compare equal") && said.contains("nothing wrong"));
}
