//! The same requests under two layouts, drawn side by side.

use super::charts::{self, AFTER, BEFORE, Svg};
use super::html::Page;
use super::zoom::Zoom;
use anyhow::Result;
use plotters::style::RGBColor;

/// Requests under one layout.
pub(super) struct Picture {
    pub caption: String,
    /// Where on the drive each starts, in bytes.
    pub places: Vec<u64>,
    pub services_ms: Vec<f32>,
}

/// One layout, or one before and one after, on a common axis.
pub(super) struct Pictures {
    sides: Vec<(Picture, RGBColor)>,
    zoom: Zoom,
}

impl Pictures {
    pub fn new(before: Picture, after: Option<Picture>) -> Self {
        let mut sides: Vec<_> =
            [(before, BEFORE)].into_iter().chain(after.map(|after| (after, AFTER))).collect();
        sides.iter_mut().for_each(|(side, _)| side.services_ms.sort_unstable_by(f32::total_cmp));
        Self { zoom: Zoom::to(sides.iter().flat_map(|(side, _)| side.places.iter().copied())), sides }
    }

    fn draw(&self, page: &mut Page, chart: fn(&[u64], &Zoom, RGBColor) -> Result<Svg>) -> Result<()> {
        let figure = |(side, colour): &(Picture, _)| {
            Ok((side.caption.clone(), chart(&side.places, &self.zoom, *colour)?))
        };
        page.figures(self.sides.iter().map(figure).collect::<Result<Vec<_>>>()?);
        Ok(())
    }

    /// `what` says which requests these are.
    pub fn accesses(&self, page: &mut Page, heading: &str, what: &str) -> Result<()> {
        let cuts = if self.zoom.cuts().next().is_some() {
            " A dashed line stands for an unused stretch."
        } else {
            ""
        };
        page.section(heading, &format!("{what} Darker means more.{cuts}"));
        self.draw(page, charts::accesses)
    }

    pub fn transitions(&self, page: &mut Page) -> Result<()> {
        page.section(
            "Transition matrix",
            "How often a request to one place was followed by one to another. Near the diagonal, seeks are short.",
        );
        self.draw(page, charts::transitions)
    }

    pub fn service_times(&self) -> Result<(String, Svg)> {
        let curves: Vec<_> = self
            .sides
            .iter()
            .map(|(side, colour)| (&side.caption[..], &side.services_ms[..], *colour))
            .collect();
        Ok(("Distribution of service times: further left is quicker".into(), charts::service_times(&curves)?))
    }
}
