//! The pictures of a report, each as an SVG element.

use super::zoom::Zoom;
use crate::lab::replay::Score;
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

pub(super) struct Svg(pub String);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn svg(size: (u32, u32), draw: impl FnOnce(&Area) -> Result<()>) -> Result<Svg> {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(Svg(text))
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

/// Writes the value at a tick.
type Labels<'a> = &'a dyn Fn(&f64) -> String;

fn axes<'a, 'b, X, Y>(
    area: &'a Area<'b>,
    x: (X, &str, Labels),
    y: (Y, &str, Labels),
) -> Result<Chart<'a, 'b, X::CoordDescType, Y::CoordDescType>>
where
    X: plotters::coord::ranged1d::AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    Y: plotters::coord::ranged1d::AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
{
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_right(20)
        .x_label_area_size(42)
        .y_label_area_size(70)
        .build_cartesian_2d(x.0, y.0)?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x.1).y_desc(y.1).x_labels(7).y_labels(6).x_label_formatter(x.2).y_label_formatter(y.2);
    mesh.max_light_lines(0).bold_line_style(GRID).axis_style(OTHER).label_style(font()).draw()?;
    Ok(chart)
}

/// Counts `points`, which lie in the unit square, in a grid of cells: the more, the darker, by logarithm.
/// The upright axis is a place on the disk, and so is the other unless it has a length and a name.
fn density(
    points: impl Iterator<Item = (f64, f64)>,
    (columns, rows): (usize, usize),
    across: Option<(f64, &str)>,
    zoom: &Zoom,
    colour: RGBColor,
) -> Result<Svg> {
    let cell = |share: f64, cells: usize| ((share * cells as f64) as usize).min(cells - 1);
    let mut counts = vec![0f64; columns * rows];
    points.for_each(|(across, up)| counts[cell(up, rows) * columns + cell(across, columns)] += 1.0);
    let (most, width) =
        (counts.iter().copied().fold(1.0, f64::max), across.map_or(1.0, |(length, _)| length));
    let corner =
        |column: usize, row: usize| (column as f64 * width / columns as f64, row as f64 / rows as f64);
    let cells = counts.iter().enumerate().filter(|&(_, &count)| count > 0.0).map(|(index, count)| {
        let (column, row) = (index % columns, index / columns);
        let darkness = ((0.3 + 0.7 * count.ln_1p() / most.ln_1p()) * 100.0).round() / 100.0;
        Rectangle::new([corner(column, row), corner(column + 1, row + 1)], colour.mix(darkness).filled())
    });
    let place = |share: &f64| zoom.label(*share);
    let [from, to] = ["from", if across.is_some() { "place on the disk" } else { "to" }]
        .map(|name| format!("{name}, {}", zoom.unit().1));
    let (x_name, x_labels): (&str, Labels) = across.map_or((&from, &place), |(_, name)| (name, &number));
    svg(HALF_WIDTH, |area| {
        let mut chart = axes(area, (0.0..width, x_name, x_labels), (0.0..1.0, &to, &place))?;
        chart.draw_series(cells)?;
        for cut in zoom.cuts() {
            let upright = across.is_none().then_some([(cut, 0.0), (cut, 1.0)]);
            for ends in [[(0.0, cut), (width, cut)]].into_iter().chain(upright) {
                chart.draw_series(DashedLineSeries::new(ends, 4, 4, INK.into()))?;
            }
        }
        Ok(())
    })
}

pub(super) fn accesses(places: &[u64], zoom: &Zoom, colour: RGBColor) -> Result<Svg> {
    let requests = places.len().max(1);
    let points =
        places.iter().enumerate().map(|(index, &place)| (index as f64 / requests as f64, zoom.share(place)));
    density(points, (requests.min(140), 80), Some((requests as f64, "request")), zoom, colour)
}

pub(super) fn transitions(places: &[u64], zoom: &Zoom, colour: RGBColor) -> Result<Svg> {
    density(
        places.windows(2).map(|pair| (zoom.share(pair[0]), zoom.share(pair[1]))),
        (64, 64),
        None,
        zoom,
        colour,
    )
}

pub(super) fn annealing(energies: &[f64]) -> Result<Svg> {
    let highest = energies.iter().copied().fold(1.0, f64::max);
    let points = energies
        .iter()
        .enumerate()
        .map(|(index, &energy)| (100.0 * index as f64 / (energies.len() - 1) as f64, energy));
    svg(HALF_WIDTH, |area| {
        let mut chart =
            axes(area, (0.0..100.0, "search done, %", &number), (0.0..highest * 1.05, "energy", &number))?;
        chart.draw_series(LineSeries::new(points, AFTER.stroke_width(2)))?;
        Ok(())
    })
}

/// Each curve has a name, times in rising order, and a colour.
pub(super) fn service_times(curves: &[(&str, &[f32], RGBColor)]) -> Result<Svg> {
    const SHORTEST_MS: f64 = 0.01;
    const POINTS: usize = 500;
    let longest_ms = curves
        .iter()
        .filter_map(|(_, services_ms, _)| services_ms.last())
        .fold(1.0, |a: f64, &b| a.max(b.into()));
    svg(HALF_WIDTH, |area| {
        let across = ((SHORTEST_MS..longest_ms).log_scale(), "service time, ms", &number as Labels);
        let mut chart = axes(area, across, (0.0..100.0, "requests served within it, %", &number))?;
        for (name, services_ms, colour) in curves.iter().filter(|(_, times, _)| !times.is_empty()) {
            let points = (0..=POINTS).map(|point| {
                let service_ms = f64::from(services_ms[point * (services_ms.len() - 1) / POINTS]);
                (service_ms.max(SHORTEST_MS), 100.0 * point as f64 / POINTS as f64)
            });
            let style = colour.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points, style))?;
            line.label(*name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        Ok(chart
            .configure_series_labels()
            .position(SeriesLabelPosition::LowerRight)
            .label_font(font())
            .draw()?)
    })
}

/// A bar for the mean service time of each score.
pub(super) fn methods(scores: &[Score], highlighted: Option<&Score>) -> Result<Svg> {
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
