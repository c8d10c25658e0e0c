//! `annealfs report`: gains in pictures, as one HTML file that needs no network.

mod charts;
mod html;
mod pictures;
mod replayed;
mod volume;
mod zoom;

use super::replay::Methods;
use crate::daemon::control::Target;
use crate::daemon::input::{self, TraceOptions, create_output};
use crate::lab::formats::Trace;
use crate::lab::replay::Layout;
use anyhow::{Context, Result};
use html::Page;
use replayed::Replayed;
use std::io::{self, Write};
use std::path::PathBuf;
use volume::Volume;

/// Show in pictures what rearranging has gained, or would
///
/// Writes one HTML file that needs no network. For a mount point or an image, it answers as `status`
/// does, and shows the programs' starts and the order of files. A trace, and a
/// volume's log, is replayed under every layout, or those that --layout names.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// A trace in any known format, - for standard input, a mount point or an unmounted image
    #[arg(value_name = "TRACE|TARGET")]
    source: PathBuf,
    /// Where to write the page
    #[arg(short, long, value_name = "FILE.html")]
    output: PathBuf,
    #[command(flatten)]
    methods: Methods,
    #[command(flatten)]
    input: TraceOptions,
}

impl Options {
    /// Under `none` first, and then `usual_layouts` unless others are named.
    fn replay(&self, trace: &Trace, usual_layouts: impl Iterator<Item = Layout>) -> Result<Replayed> {
        let mut settings = self.methods.settings(usual_layouts.collect())?;
        settings.layouts.retain(|&layout| layout != Layout::None);
        settings.layouts.insert(0, Layout::None);
        Replayed::gather(&self.methods.prepare(trace, &self.methods.profile()?, &settings)?)
    }

    /// This and the next fill the page, and return its headline.
    fn write_trace(&self, page: &mut Page) -> Result<String> {
        let replayed = self.replay(&self.input.load(&self.source)?, Layout::all())?;
        replayed.write(page).map(|()| replayed.verdict())
    }

    fn write_volume(&self, page: &mut Page) -> Result<String> {
        let volume = Volume::ask(&Target::find(&self.source, false)?, &self.source, &self.methods.profile()?)
            .with_context(|| self.source.display().to_string())?;
        volume.write(page)?;
        if let log @ [_, ..] = &input::accesses(&self.source)?[..] {
            // A mount's own method is above. Here it would be set against a disk that no mount ever is.
            let others = Layout::all().filter(|&layout| layout != Layout::Auto);
            page.fold("The papers' methods, side by side", |page| {
                page.paragraph(
                    "The log as a bare block trace, on a disk where nothing has moved and nothing is read ahead. \
                     That ranks the methods among themselves. It is not what this volume would gain.",
                );
                self.replay(&log.to_vec().into(), others)?.write_methods(page, None)
            })?;
        }
        Ok(format!("{}\n{}", volume.gained(), volume.still_to_gain()))
    }
}

pub fn run(options: &Options) -> Result<()> {
    let Options { source, output, .. } = options;
    let name = source.file_name().unwrap_or(source.as_os_str()).to_string_lossy();
    let mut page = Page::about(if name == "-" { "standard input" } else { &name });
    input::check_output(output, source)?;
    let is_volume = Target::is_named_by(source);
    let headline =
        if is_volume { options.write_volume(&mut page)? } else { options.write_trace(&mut page)? };
    let written = create_output(output, source)?.write_all(page.finish().as_bytes());
    written.with_context(|| format!("cannot write {}", output.display()))?;
    Ok(writeln!(io::stdout(), "{headline}")?)
}
