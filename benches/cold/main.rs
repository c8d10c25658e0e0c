//! What a user gains on a spinning disk, beside ext4 and btrfs: `cargo bench --bench cold [-- OPTIONS]`.
//!
//! Every filesystem gets the same disk and the same work, each step on a fresh mount as after a
//! reboot. annealfs is driven through its commands, and gets one unforced `optimize` between steps.

#[path = "../../tests/support/mod.rs"]
pub mod support;

mod aging;
mod contender;
mod cylinders;
mod disk;
mod drive;
mod everyday;
mod export;
mod harm;
mod mirror;
mod packages;
mod process;
mod programs;
mod server;
mod ssd;
mod starts;
mod system;
mod table;

use annealfs::console::interruption::Interruption;
use anyhow::Result;
use clap::{Parser, ValueEnum};
use contender::{Contender, Kind};
use disk::Disk;
use std::path::PathBuf;
use std::process::ExitCode;
use table::Row;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    /// The first start, the second, and the one after an upgrade
    Starts,
    /// A tree after many updates, and a large file after many overwrites
    Aging,
    /// Writing, copying, listing and deleting
    Everyday,
    /// Films, uploads and photographs, all at once
    Server,
    /// Random reads of far-apart tables, which only moving cylinders helps
    Cylinders,
    /// Two emulated drives as a mirror
    Mirror,
    /// An SSD beside the disk, with memory standing in for it
    Ssd,
    /// A boot and Chromium, from the tree that --system names
    System,
    /// What adapting costs work that has no habit, against adapt=off
    Harm,
}

#[derive(Debug, Parser)]
struct Options {
    /// [default: all]
    parts: Vec<Part>,
    /// Run on this empty disk, which is formatted again and again, and not on the emulated drive
    #[arg(long, value_name = "DEVICE")]
    device: Option<PathBuf>,
    /// A Debian tree with systemd and chromium, for the part `system`
    #[arg(long, value_name = "DIR", required_if_eq("parts", "system"))]
    system: Option<PathBuf>,
    /// Leave out ext4 and btrfs
    #[arg(long)]
    alone: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

type Measure = fn(&Contender) -> Result<Vec<Row>>;

const COMPARED: [(Part, Measure); 5] = [
    (Part::Starts, starts::measure),
    (Part::Aging, aging::measure),
    (Part::Everyday, everyday::measure),
    (Part::Server, server::measure),
    (Part::Cylinders, cylinders::measure),
];

fn run(options: &Options) -> Result<()> {
    let interruption = Interruption::watch()?;
    let disk = options.device.as_deref().map_or_else(Disk::emulated, Disk::real)?;
    let is_wanted = |kind: &Kind| *kind == Kind::Annealfs || (!options.alone && kind.can_run_on(&disk));
    let kinds: Vec<Kind> = Kind::ALL.into_iter().filter(is_wanted).collect();
    let is_chosen = |part: Part| options.parts.is_empty() || options.parts.contains(&part);
    let fresh = |kind: Kind| Contender::format(kind, &disk, None, &interruption);

    println!("{disk}");
    let compare = |measure: &dyn Fn(&Contender) -> Result<Vec<Row>>| {
        let columns = kinds.iter().map(|&kind| measure(&fresh(kind)?)).collect::<Result<Vec<_>>>()?;
        table::print(&kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>(), &columns);
        anyhow::Ok(())
    };
    COMPARED.iter().filter(|(part, _)| is_chosen(*part)).try_for_each(|(_, measure)| compare(measure))?;
    if let Some(tree) = options.system.as_ref().filter(|_| is_chosen(Part::System)) {
        compare(&|contender| system::measure(contender, tree))?;
    }
    if is_chosen(Part::Mirror) && options.device.is_none() {
        mirror::compare(&disk, kinds.contains(&Kind::Btrfs), &interruption)?;
    }
    if is_chosen(Part::Ssd) {
        ssd::compare(&disk, &interruption)?;
    }
    if is_chosen(Part::Harm) {
        table::print(&["adapt=on", "adapt=off"], &harm::without_a_habit(&fresh(Kind::Annealfs)?)?);
        table::print(&["in a round", "without"], &harm::during_a_round(&fresh(Kind::Annealfs)?)?);
    }
    Ok(())
}

fn main() -> ExitCode {
    let result = programs::run_if_started_as_one().unwrap_or_else(|| run(&Options::parse()));
    annealfs::cli::finish("cold", result)
}
