//! The command line of `mkfs-annealfs`. The program itself is in `mkfs/`.

use crate::console::units::parse_size;
use std::path::PathBuf;
use uuid::Uuid;

/// Make an annealfs filesystem in an image file or on a block device
///
/// The first MiB is left to boot loaders. Nothing there is written, except that the signatures of
/// other filesystems and of partition tables are wiped. So are their spare superblocks, anywhere.
#[derive(Debug, clap::Parser)]
#[command(name = "mkfs-annealfs", version)]
pub struct Options {
    /// Make IMAGE a sparse file of this size that only its owner can read; of a device, use this much
    #[arg(short, long, value_parser = parse_size)]
    pub size: Option<u64>,
    /// Overwrite an existing filesystem or partition table, unless it is in use
    #[arg(short, long, short_alias = 'F', overrides_with = "force")]
    pub force: bool,
    /// A name of at most 64 bytes
    #[arg(short = 'L', long)]
    pub label: Option<String>,
    /// The filesystem's identifier [default: a random one]
    #[arg(short = 'U', long, value_parser = parse_uuid)]
    pub uuid: Option<Uuid>,
    /// The unit in which the whole disk is rearranged [default: grows with the device]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub cylinder_size: Option<u64>,
    /// The room for blocks laid out in the order in which they are read [default: 3%, at most 8G]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub hot_size: Option<u64>,
    /// Fill the filesystem with a copy of this directory
    #[arg(short = 'd', long, value_name = "DIR")]
    pub from: Option<PathBuf>,
    /// Make a mirror, with this as its second disk. The smaller of the two decides the size
    #[arg(long, value_name = "IMAGE2")]
    pub mirror: Option<PathBuf>,
    /// Say what would be made, and write nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Print no summary
    #[arg(short, long)]
    pub quiet: bool,
    /// Also name each file that --from copies
    #[arg(short, long, conflicts_with = "quiet")]
    pub verbose: bool,
    /// An image file or a block device
    pub image: PathBuf,
    /// The same as --size, as mkfs(8) passes it: a bare number counts blocks of 1 KiB
    #[arg(value_name = "BLOCKS", value_parser = parse_blocks, conflicts_with = "size")]
    pub trailing_size: Option<u64>,
}

fn parse_blocks(text: &str) -> Result<u64, String> {
    if text.parse::<u64>().is_ok() { parse_size(&format!("{text}K")) } else { parse_size(text) }
}

fn parse_uuid(text: &str) -> Result<Uuid, &'static str> {
    Uuid::try_parse(&text.replace('-', ""))
        .map_err(|_| "write 32 hexadecimal digits, as in 0f8e2c1a-5b7d-4e39-9a64-c2d1f03b7e58")
}
