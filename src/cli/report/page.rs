//! The HTML around the pictures. Everything that came from outside goes through [`escape`].

use super::charts::{self, AFTER, BEFORE};
use super::{Findings, Picture};
use crate::cli::replay::{COLUMNS, describe, row};
use crate::replay::{Replay, Score};
use anyhow::Result;
use plotters::style::RGBColor;

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222931; background: #fff; max-width: 1060px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.1em; color: #59636e; margin: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin: 1.5em 0 0 }
p { margin: .3em 0; color: #59636e }
.verdict { font-size: 1.5em; line-height: 1.3; color: inherit }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(400px, 100%), 1fr)); gap: 0 20px }
figure { margin: .5em 0 0 }
figcaption { font-weight: 600; text-align: center }
svg { width: 100%; height: auto }
.wide { overflow-x: auto; margin-top: 1em }
.wide svg { min-width: 720px }
table { border-collapse: collapse; width: 100%; font-size: .9em; font-variant-numeric: tabular-nums }
th, td { padding: .2em .5em; text-align: right; white-space: nowrap; border-bottom: 1px solid #e8ebee }
th:first-child, td:first-child { text-align: left }
</style>"#;

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn table(scores: &[Score]) -> String {
    let line = |tag: &str, cells: &[String]| {
        let cells: String = cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let rows: String = scores.iter().map(|score| line("td", &row(score, scores))).collect();
    format!("<table>\n{}{rows}</table>", line("th", &COLUMNS.map(String::from)))
}

pub(super) fn render(name: &str, replay: &Replay, findings: &Findings) -> Result<String> {
    let Findings { before, after, curve, scores } = findings;
    let pictures: Vec<_> =
        [(before, BEFORE)].into_iter().chain(after.iter().map(|after| (after, AFTER))).collect();
    let before_and_after = |chart: fn(&Picture, RGBColor) -> Result<String>| -> Result<String> {
        let figures = pictures.iter().zip(["Before", "After"]).map(|(&(picture, colour), when)| {
            Ok(format!(
                "<figure><figcaption>{when}: {}</figcaption>{}</figure>",
                picture.score.name,
                chart(picture, colour)?
            ))
        });
        figures.collect()
    };
    let (accesses, transitions) =
        (before_and_after(charts::accesses)?, before_and_after(charts::transitions)?);
    let annealing = match curve {
        Some((layout, energies)) => format!(
            "<p>What <b>{}</b> minimises, as its search went on.</p>{}",
            layout.name(),
            charts::annealing(energies)?
        ),
        None => "<p>There was no search: it takes a cylinder layout such as <b>anneal</b>, and seeks to learn from.</p>".into(),
    };
    let service_times = charts::service_times(&pictures)?;
    let methods = charts::methods(scores, after.as_ref().map(|after| &after.score))?;
    let [name, verdict, setting] = [name, &findings.verdict(), &describe(replay)].map(escape);
    let decision =
        escape(after.as_ref().and_then(|after| after.score.decision.as_deref()).unwrap_or_default());
    let table = table(scores);
    Ok(format!(
        r#"{HEAD}
<title>annealfs: {name}</title>
<h1>annealfs report on {name}</h1>
<p class="verdict">{verdict}</p>
<p>{setting}</p>
<p>{decision}</p>
<h2>Accesses over the disk</h2>
<p>Where each request went. Darker means more requests.</p>
<div class="pair">{accesses}</div>
<h2>Transition matrix</h2>
<p>How often a request to one place was followed by one to another. Near the diagonal, seeks are short.</p>
<div class="pair">{transitions}</div>
<div class="pair">
<section><h2>Annealing curve</h2>{annealing}</section>
<section><h2>Distribution of service times</h2><p>Further left is quicker.</p>{service_times}</section>
</div>
<h2>Methods side by side</h2>
<p>Mean service time, with every piece of a split request and all reading ahead paid for. Distances are in the
drive's cylinders, and moves are paid back at the pace of the trace.</p>
<div class="wide">{methods}</div>
<div class="wide">{table}</div>
</html>
"#
    ))
}
