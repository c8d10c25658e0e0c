//! The pictures of a report, each as an SVG element.

use super::Picture;
use crate::replay::Score;
use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::ValueFormatter;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub(super) const BEFORE: RGBColor = RGBColor(0xc2, 0x57, 0x1a);
pub(super) const AFTER: RGBColor = RGBColor(0x1f, 0x63, 0xb5);
const OTHER: RGBColor = RGBColor(0x9a, 0xa5, 0xb1);
const INK: RGBColor = RGBColor(0x33, 0x3a, 0x42);
const GRID: RGBColor = RGBColor(0xe8, 0xeb, 0xee);
const HALF_WIDTH: (u32, u32) = (520, 320);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn svg(size: (u32, u32), draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(text)
}

fn font() -> TextStyle<'static> {
    ("sans-serif", 15).into_font().color(&INK)
}

/// Short enough for an axis: `0.02`, `12k`, `1.5M`.
fn number(value: &f64) -> String {
    let (scale, suffix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|&(scale, _)| *value >= scale)
        .unwrap_or((1.0, ""));
    format!("{}{suffix}", (value / scale * 1000.0).round() / 1000.0)
}

type Chart<'a, 'b, X, Y> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<X, Y>>;

fn axes<'a, 'b, X, Y>(
    area: &'a Area<'b>,
    x: (X, &str),
    y: (Y, &str),
) -> Result<Chart<'a, 'b, X::CoordDescType, Y::CoordDescType>>
where
    X: plotters::coord::ranged1d::AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    Y: plotters::coord::ranged1d::AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
{
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_right(20)
        .x_label_area_size(42)
        .y_label_area_size(62)
        .build_cartesian_2d(x.0, y.0)?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x.1)
        .y_desc(y.1)
        .x_labels(7)
        .y_labels(6)
        .x_label_formatter(&number)
        .y_label_formatter(&number);
    mesh.max_light_lines(0).bold_line_style(GRID).axis_style(OTHER).label_style(font()).draw()?;
    Ok(chart)
}

/// Counts `points`, which lie in the unit square, in a grid of cells: the more, the darker, by logarithm.
fn density(
    points: impl Iterator<Item = (f32, f32)>,
    (columns, rows): (usize, usize),
    x: (f64, &str),
    y_name: &str,
    colour: RGBColor,
) -> Result<String> {
    let cell = |share: f32, cells: usize| ((share * cells as f32) as usize).min(cells - 1);
    let mut counts = vec![0f64; columns * rows];
    points.for_each(|(across, up)| counts[cell(up, rows) * columns + cell(across, columns)] += 1.0);
    let most = counts.iter().copied().fold(1.0, f64::max);
    let corner =
        |column: usize, row: usize| (column as f64 * x.0 / columns as f64, row as f64 * 100.0 / rows as f64);
    let cells = counts.iter().enumerate().filter(|&(_, &count)| count > 0.0).map(|(index, count)| {
        let (column, row) = (index % columns, index / columns);
        let darkness = ((0.15 + 0.85 * count.ln_1p() / most.ln_1p()) * 100.0).round() / 100.0;
        Rectangle::new([corner(column, row), corner(column + 1, row + 1)], colour.mix(darkness).filled())
    });
    svg(HALF_WIDTH, |area| {
        axes(area, (0.0..x.0, x.1), (0.0..100.0, y_name))?.draw_series(cells)?;
        Ok(())
    })
}

pub(super) fn accesses(picture: &Picture, colour: RGBColor) -> Result<String> {
    let requests = picture.places.len();
    let points =
        picture.places.iter().enumerate().map(|(index, &place)| (index as f32 / requests as f32, place));
    density(
        points,
        (requests.clamp(1, 140), 80),
        (requests as f64, "scored request"),
        "place on the disk, %",
        colour,
    )
}

pub(super) fn transitions(picture: &Picture, colour: RGBColor) -> Result<String> {
    let points = picture.places.windows(2).map(|pair| (pair[0], pair[1]));
    density(points, (64, 64), (100.0, "from this place, %"), "to this place, %", colour)
}

pub(super) fn annealing(energies: &[f64]) -> Result<String> {
    let highest = energies.iter().copied().fold(1.0, f64::max);
    let points = energies
        .iter()
        .enumerate()
        .map(|(index, &energy)| (100.0 * index as f64 / (energies.len() - 1) as f64, energy));
    svg(HALF_WIDTH, |area| {
        let mut chart = axes(area, (0.0..100.0, "search done, %"), (0.0..highest * 1.05, "energy"))?;
        chart.draw_series(LineSeries::new(points, AFTER.stroke_width(2)))?;
        Ok(())
    })
}

pub(super) fn service_times(pictures: &[(&Picture, RGBColor)]) -> Result<String> {
    const SHORTEST_MS: f64 = 0.01;
    const POINTS: usize = 500;
    let longest_ms = pictures
        .iter()
        .filter_map(|(picture, _)| picture.services_ms.last())
        .fold(1.0, |a: f64, &b| a.max(b.into()));
    svg(HALF_WIDTH, |area| {
        let across = ((SHORTEST_MS..longest_ms).log_scale(), "service time, ms");
        let mut chart = axes(area, across, (0.0..100.0, "requests served within it, %"))?;
        for (Picture { services_ms, score, .. }, colour) in pictures {
            let points = (0..=POINTS).map(|point| {
                let service_ms = f64::from(services_ms[point * (services_ms.len() - 1) / POINTS]);
                (service_ms.max(SHORTEST_MS), 100.0 * point as f64 / POINTS as f64)
            });
            let style = colour.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points, style))?;
            line.label(score.name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        Ok(chart
            .configure_series_labels()
            .position(SeriesLabelPosition::LowerRight)
            .label_font(font())
            .draw()?)
    })
}

/// A bar for the mean service time of each score.
pub(super) fn methods(scores: &[Score], highlighted: Option<&Score>) -> Result<String> {
    const WIDTH: i32 = 1060;
    const ROW: i32 = 24;
    const CHARACTER: i32 = 7;
    let labels: Vec<_> = scores.iter().map(|score| score.label(scores)).collect();
    let left = CHARACTER * labels.iter().map(String::len).max().unwrap_or(0) as i32 + 10;
    let longest_ms = scores.iter().map(|score| score.mean_service_ms).fold(f64::MIN_POSITIVE, f64::max);
    svg((WIDTH as u32, ROW as u32 * scores.len() as u32), |area| {
        for ((score, label), top) in scores.iter().zip(labels).zip((0..).step_by(ROW as usize)) {
            let colour = match highlighted {
                Some(highlighted) if highlighted == score => AFTER,
                _ if *score == scores[0] => BEFORE,
                _ => OTHER,
            };
            let right = left + (score.mean_service_ms / longest_ms * f64::from(WIDTH - left - 90)) as i32;
            let aligned = |side| font().pos(Pos::new(side, VPos::Center));
            area.draw(&Rectangle::new([(left, top + 4), (right, top + ROW - 4)], colour.filled()))?;
            area.draw(&Text::new(label, (left - 8, top + ROW / 2), aligned(HPos::Right)))?;
            area.draw(&Text::new(
                format!("{:.3} ms", score.mean_service_ms),
                (right + 8, top + ROW / 2),
                aligned(HPos::Left),
            ))?;
        }
        Ok(())
    })
}
