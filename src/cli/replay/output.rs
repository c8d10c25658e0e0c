//! The results of a replay as a table, as JSON, and request by request.

use crate::console::units::{format_seconds, format_size};
use crate::lab::baselines::OrderTest;
use crate::lab::replay::{FileTiming, Layout, MirrorScore, Outcome, Replay, Score};
use serde_json::json;
use std::io::{self, BufWriter, Write};

/// The heads of the cells that [`row`] gives.
pub const COLUMNS: [&str; 11] = [
    "layout",
    "distance",
    "seek ms",
    "service ms",
    "change",
    "utilisation",
    "response ms",
    "worst ms",
    "moved",
    "moving",
    "paid back in",
];

/// The line of `score` in a table of `all`.
pub fn row(score: &Score, all: &[Score]) -> [String; COLUMNS.len()] {
    let if_moved = |text: String| if score.moves.copied_bytes > 0 { text } else { "-".into() };
    [
        score.label(all),
        format!("{:.1}", score.mean_seek_distance),
        format!("{:.3}", score.mean_seek_ms),
        format!("{:.3}", score.mean_service_ms),
        if score.service_change == 0.0 {
            "-".into()
        } else {
            format!("{:+.1}%", score.service_change * 100.0)
        },
        format!("{:.1}%", score.utilisation * 100.0),
        format!("{:.1}", score.mean_response_ms),
        format!("{:.1}", score.worst_response_ms),
        if_moved(format_size(score.moves.copied_bytes)),
        if_moved(format_seconds(score.moves.drive_s)),
        if_moved(score.payback_s.map_or_else(|| "never".into(), format_seconds)),
    ]
}

/// What was scored, and on what.
pub fn describe(replay: &Replay) -> String {
    let planned = match (replay.settings.oracle, replay.periods.len()) {
        (true, _) => "planned from the scored requests themselves (--oracle)".into(),
        (false, 1) => format!("planned from the first {}", replay.scored().start),
        (false, periods) => format!("planned anew for each of {periods} periods"),
    };
    format!(
        "Scored {} of {} requests, {planned}. They span {} of a modelled drive, {} ({}).",
        replay.scored().len(),
        replay.trace.accesses.len(),
        format_size(replay.disk.bytes),
        replay.disk.profile.name.escape_debug(),
        format_size(replay.disk.profile.capacity_bytes()),
    )
}

pub(super) struct Findings<'a> {
    pub replay: &'a Replay<'a>,
    pub scores: &'a [Score],
    pub order_tests: Option<[OrderTest; 2]>,
    pub on_file: Option<FileTiming>,
    pub mirror: Option<Vec<MirrorScore>>,
}

impl Findings<'_> {
    pub fn write_text(&self, mut out: impl Write) -> io::Result<()> {
        writeln!(out, "{}\n", describe(self.replay))?;
        let rows = self.scores.iter().map(|score| row(score, self.scores));
        let rows: Vec<_> = [COLUMNS.map(String::from)].into_iter().chain(rows).collect();
        let widths: [usize; COLUMNS.len()] =
            std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
        for row in &rows {
            write!(out, "{:width$}", row[0], width = widths[0])?;
            row.iter().zip(widths).skip(1).try_for_each(|(cell, width)| write!(out, "  {cell:>width$}"))?;
            writeln!(out)?;
        }
        if let Some(auto) = self.scores.iter().find(|score| score.name == Layout::Auto.name()) {
            writeln!(out, "\n{}", auto.verdict())?;
            auto.decision.iter().try_for_each(|decision| writeln!(out, "{decision}"))?;
        }
        if let Some(scores) = &self.mirror {
            writeln!(
                out,
                "\n{:24}{:>12}{:>12}{:>12}",
                "one request at a time", "service ms", "read ms", "exchanges"
            )?;
            for MirrorScore { name, mean_service_ms, mean_read_ms, exchanges } in scores {
                writeln!(out, "{name:24}{mean_service_ms:12.3}{mean_read_ms:12.3}{exchanges:12}")?;
            }
        }
        for test in self.order_tests.iter().flatten() {
            writeln!(out, "\n{}", crate::cli::plan::describe_order(test))?;
        }
        if let Some(FileTiming { requests, total_s, mean_service_ms, worst_service_ms, direct }) =
            self.on_file
        {
            writeln!(
                out,
                "\nMeasured on the file, {}: {requests} requests in {total_s:.3} s, \
                 {mean_service_ms:.3} ms each and {worst_service_ms:.1} ms at worst.",
                if direct { "with direct I/O" } else { "through the page cache" }
            )?;
        }
        Ok(())
    }

    pub fn write_json(&self, mut out: impl Write) -> io::Result<()> {
        let Replay { trace, disk, periods, settings } = self.replay;
        let order_test = |test: OrderTest| {
            json!({
                "order": test.order,
                "chi_squared": test.chi_squared,
                "degrees": test.degrees,
                "rejected": test.rejected(),
                "too_short": test.too_short(),
            })
        };
        let findings = json!({
            "requests": trace.accesses.len(),
            "scored_requests": self.replay.scored().len(),
            "scored_periods": periods.len(),
            "oracle": settings.oracle,
            "drive": disk.profile.name,
            "drive_bytes": disk.profile.capacity_bytes(),
            "traced_bytes": disk.bytes,
            "cylinder_bytes": disk.cylinder_bytes(),
            "layouts": self.scores,
            "order_tests": self.order_tests.map(|tests| tests.map(order_test)),
            "on_file": self.on_file,
            "mirror": self.mirror,
        });
        writeln!(out, "{findings:#}")
    }
}

/// A row for each scored request. The first run's columns are `service_ms` and `response_ms`, and
/// those of each later run carry its label.
pub(super) fn write_requests(
    out: impl Write,
    replay: &Replay,
    scores: &[Score],
    outcomes: &[Vec<Outcome>],
) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    write!(out, "time,op,offset,size,service_ms,response_ms")?;
    for score in scores.iter().skip(1) {
        let label = score.label(scores).replace(", ", "_").replace(' ', "_");
        write!(out, ",{label}_service_ms,{label}_response_ms")?;
    }
    writeln!(out)?;
    for (index, access) in replay.trace.accesses[replay.scored()].iter().enumerate() {
        write!(out, "{:.6},{},{},{}", access.time_s, access.op.letter(), access.offset, access.size)?;
        for run in outcomes {
            write!(out, ",{:.4},{:.4}", run[index].service_ms, run[index].response_ms)?;
        }
        writeln!(out)?;
    }
    out.flush()
}
