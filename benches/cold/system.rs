//! A whole Debian system: its boot as a container, and Chromium's start. `docs/performance.md` tells how
//! to make its tree.

use crate::contender::{Contender, Mode, seconds};
use crate::process::run;
use crate::table::Row;
use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

const CHROMIUM: &str = "mount -t proc proc proc && mount --rbind /dev dev && exec chroot . env -i HOME=/root \
    PATH=/usr/bin chromium --headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking \
    --disable-component-update --user-data-dir=/root/profile --dump-dom about:blank";

/// The time until the system is ready for users. It is then powered off.
fn boot(root: &Path) -> Result<f64> {
    let mut nspawn = Command::new("systemd-nspawn");
    nspawn.args([
        "--boot",
        "--quiet",
        "--machine=bench",
        "--private-network",
        "--register=no",
        "--keep-unit",
    ]);
    nspawn
        .args(["--link-journal=no", "--console=read-only", "--kill-signal=SIGRTMIN+4", "--directory"])
        .arg(root);
    nspawn.args(["systemd.unit=multi-user.target", "systemd.log_color=0"]).stdout(Stdio::piped());
    let began = Instant::now();
    let mut container = nspawn.stdin(Stdio::null()).spawn().context("cannot run systemd-nspawn")?;
    let mut console =
        BufReader::new(container.stdout.take().context("no console")?).split(b'\n').map_while(Result::ok);
    let is_ready = console.any(|line| {
        ["Reached target", "Multi-User"].iter().all(|it| String::from_utf8_lossy(&line).contains(it))
    });
    let took_s = began.elapsed().as_secs_f64();
    _ = kill_process(Pid::from_child(&container), Signal::TERM);
    console.for_each(drop);
    container.wait()?;
    ensure!(is_ready, "the system did not boot");
    Ok(took_s)
}

fn browse(root: &Path) -> Result<f64> {
    let mut command = Command::new("unshare");
    command.args(["--mount", "--net", "--pid", "--fork", "sh", "-c", CHROMIUM]).current_dir(root);
    seconds(|| {
        run(&mut command)
            .and_then(|page| page.contains("<body>").then_some(()).context("Chromium showed no page"))
    })
}

pub fn measure(contender: &Contender, tree: &Path) -> Result<Vec<Row>> {
    type Start = fn(&Path) -> Result<f64>;
    let starts: [(&str, Start); 2] = [("Debian's boot", boot), ("Chromium", browse)];
    contender.mounted(Mode::Untimed, |root| run(Command::new("cp").arg("-aT").arg(tree).arg(root)))?;
    // What only the very first run does, such as making a profile, is not timed and teaches nothing.
    contender
        .mounted(Mode::Unlearned, |root| starts.iter().try_for_each(|(_, start)| start(root).map(drop)))?;
    let first =
        starts.iter().map(|(_, start)| contender.mounted(Mode::Timed, start)).collect::<Result<Vec<_>>>()?;
    contender.rest()?;
    let mut rows = Vec::new();
    for ((name, start), first_s) in starts.into_iter().zip(first) {
        let (second_s, warm_s) = contender.mounted(Mode::Timed, |root| Ok((start(root)?, start(root)?)))?;
        let steps = [("first start", first_s), ("second start", second_s), ("warm", warm_s)];
        rows.extend(steps.map(|(step, seconds)| (format!("{name}: {step}"), seconds)));
    }
    Ok(rows)
}
