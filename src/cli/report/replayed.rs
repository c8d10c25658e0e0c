//! What replaying a trace under several methods shows.

use super::charts::{self, Svg};
use super::html::Page;
use super::pictures::{Picture, Pictures};
use crate::cli::replay::{COLUMNS, describe, row, run_with_bar};
use crate::lab::replay::{Layout, Replay, Run, Score};
use anyhow::{Context, Result};

pub(super) struct Replayed {
    pictures: Pictures,
    /// That of `auto`, or else of the quickest layout after the first.
    after: Option<Score>,
    /// The first layout that searched, and its energies.
    curve: Option<(Layout, Vec<f64>)>,
    scores: Vec<Score>,
    setting: String,
}

fn picture(when: &str, replay: &Replay, run: &Run) -> (Score, Picture) {
    let places = run.plan.stages.iter().flat_map(|stage| {
        replay.trace.accesses[stage.requests.clone()]
            .iter()
            .filter_map(|&access| run.plan.offset_of(stage, access))
    });
    let services_ms = run.outcomes.iter().map(|outcome| outcome.service_ms).collect();
    let caption = format!("{when}: {}", run.score.name);
    (run.score.clone(), Picture { caption, places: places.collect(), services_ms })
}

impl Replayed {
    /// The pictures compare layouts under the first scheduler, idle move and cache.
    pub fn gather(replay: &Replay) -> Result<Self> {
        let (mut before, mut after, mut curve) = (None, None::<(Score, Picture)>, None);
        let rank = |score: &Score| (score.name != Layout::Auto.name(), score.mean_service_ms);
        let scores = run_with_bar(replay, |run| {
            if curve.is_none() && run.plan.curve.len() > 1 {
                curve = Some((run.plan.layout, run.plan.curve.clone()));
            }
            let Some((first, _)) = &before else { return before = Some(picture("Before", replay, &run)) };
            let comparable = (&first.scheduler, &first.idle, &first.cache)
                == (&run.score.scheduler, &run.score.idle, &run.score.cache);
            if comparable && after.as_ref().is_none_or(|(best, _)| rank(run.score) < rank(best)) {
                after = Some(picture("After", replay, &run));
            }
        });
        let ((_, before), (after, picture)) = (before.context("there is no layout to show")?, after.unzip());
        Ok(Self { pictures: Pictures::new(before, picture), after, curve, scores, setting: describe(replay) })
    }

    pub fn verdict(&self) -> String {
        self.after.as_ref().unwrap_or(&self.scores[0]).verdict()
    }

    /// The whole page of a trace.
    pub fn write(&self, page: &mut Page) -> Result<()> {
        page.verdict(&self.verdict());
        page.paragraph(&self.setting);
        self.after.iter().flat_map(|after| &after.decision).for_each(|decision| page.paragraph(decision));
        self.pictures.accesses(page, "Accesses over the disk", "Where each scored request went.")?;
        self.pictures.transitions(page)?;
        page.section(
            "Methods side by side",
            "Mean service time, with every piece of a split request and all reading ahead paid for.",
        );
        self.write_methods(page, Some(self.pictures.service_times()?))
    }

    /// The scores, and the annealing curve `beside` another figure.
    pub fn write_methods(&self, page: &mut Page, beside: Option<(String, Svg)>) -> Result<()> {
        page.wide_figure(charts::methods(&self.scores, self.after.as_ref())?);
        page.table(COLUMNS, self.scores.iter().map(|score| row(score, &self.scores)));
        page.paragraph(
            "Distances are in the drive's cylinders, and moves are paid back at the pace of the trace.",
        );
        let curve = self.curve.as_ref().map(|(layout, energies)| {
            charts::annealing(energies)
                .map(|svg| (format!("Annealing curve: what {} minimises", layout.name()), svg))
        });
        page.figures(curve.transpose()?.into_iter().chain(beside));
        Ok(())
    }
}
