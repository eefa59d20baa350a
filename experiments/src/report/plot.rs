//! Draws a figure as SVG: its title, a legend, and then bars or lines.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{number, printable};
use crate::results::{Figure, Record, Shape, Summary};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: i32 = 900;
const MARGIN: i32 = 12;
const TITLE_HEIGHT: i32 = 40;
const LEGEND_ROW: i32 = 20;
const AXIS_HEIGHT: i32 = 48;
const BAR: i32 = 15;
const LINES_HEIGHT: i32 = 300;
/// Generous for the labels' font, whose real widths only the viewer knows.
const CHARACTER: i32 = 7;
const LONGEST_LABEL: usize = 90;
const GRID: RGBColor = RGBColor(221, 221, 221);
/// Okabe and Ito's colours, which stay apart for colour-blind readers, and two more.
const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(153, 153, 153),
    RGBColor(200, 190, 40),
    RGBColor(110, 70, 160),
    RGBColor(120, 80, 40),
];

pub fn svg(figure: &Figure, record: &Record) -> Result<String> {
    let mut keys = Vec::from_iter(
        figure
            .series()
            .into_iter()
            .enumerate()
            .map(|(index, name)| (Some(colour(index)), name.to_string())),
    );
    if let Some(old) = &record.compared_with {
        keys.push((None, format!("before: {}", shortened(old.name()))));
    }
    let places = flow(keys.iter().map(|(_, name)| 40 + width_of(name)));
    let top = places.last().map_or(0, |place| place.1) + LEGEND_ROW;
    let height = match figure.shape {
        Shape::Lines => LINES_HEIGHT,
        _ => figure.groups().len() as i32 * group_height(figure),
    };

    let mut svg = String::new();
    let area = SVGBackend::with_string(
        &mut svg,
        (WIDTH as u32, (top + height + AXIS_HEIGHT) as u32),
    )
    .into_drawing_area();
    area.fill(&WHITE)?;
    let title = match &record.conditions.label {
        Some(label) => shortened(&format!("{}: {label}", figure.title)),
        None => printable(&figure.title),
    };
    area.draw(&Text::new(title, (MARGIN, MARGIN), ("sans-serif", 21)))?;
    for ((colour, name), (x, y)) in keys.iter().zip(places) {
        match colour {
            Some(colour) => area.draw(&Rectangle::new(
                [(x, y - 6), (x + 12, y + 6)],
                colour.filled(),
            ))?,
            None => mark_earlier(&area, (x + 6, y))?,
        }
        label(&area, name, (x + 17, y), HPos::Left)?;
    }
    match figure.shape {
        Shape::Lines => lines(&area, figure, top, top + height)?,
        _ => bars(&area, figure, top, top + height)?,
    }
    area.present()?;
    drop(area);
    Ok(svg)
}

/// Where items of these widths go, in rows under the title.
fn flow(widths: impl Iterator<Item = i32>) -> Vec<(i32, i32)> {
    let (mut x, mut y) = (MARGIN, TITLE_HEIGHT + LEGEND_ROW / 2);
    let place = |width| {
        if x > MARGIN && x + width > WIDTH {
            (x, y) = (MARGIN, y + LEGEND_ROW);
        }
        x += width;
        (x - width, y)
    };
    widths.map(place).collect()
}

fn group_height(figure: &Figure) -> i32 {
    match figure.shape {
        Shape::Stacked => 2 * BAR + 6,
        _ => figure.series().len() as i32 * BAR + 12,
    }
}

fn bars(area: &Area, figure: &Figure, top: i32, bottom: i32) -> Result<()> {
    let (groups, series, is_stacked) = (
        figure.groups(),
        figure.series(),
        figure.shape == Shape::Stacked,
    );
    let names = groups.iter().copied().chain([&*figure.across]);
    let left = (2 * MARGIN + names.map(width_of).max().unwrap_or(0)).min(WIDTH / 2);
    let scale = Scale::of(figure, left, WIDTH - 70);
    for (tick, x) in scale.ticks() {
        line(area, [(x, top), (x, bottom)], GRID.into())?;
        label(area, &tick, (x, bottom + 12), HPos::Center)?;
    }
    label(
        area,
        &scale.title(figure),
        ((left + WIDTH - 70) / 2, bottom + 32),
        HPos::Center,
    )?;
    label(
        area,
        &figure.across,
        (left - MARGIN, bottom + 32),
        HPos::Right,
    )?;

    for (row, group) in groups.iter().enumerate() {
        let row_top = top + row as i32 * group_height(figure);
        let middle = row_top + group_height(figure) / 2;
        label(area, group, (left - MARGIN, middle), HPos::Right)?;
        let (mut total, mut earlier_total) = (0.0, None);
        for (index, name) in series.iter().enumerate() {
            let Some(point) = figure.point(group, name) else {
                continue;
            };
            let (Summary { low, median, high }, fill) = (point.summary(), colour(index).filled());
            let before = point.change().map(|change| change.before);
            if is_stacked {
                let corners = [
                    (scale.at(total), middle - 11),
                    (scale.at(total + median), middle + 11),
                ];
                area.draw(&Rectangle::new(corners, fill))?;
                total += median;
                earlier_total = before.map(|before| before + earlier_total.unwrap_or(0.0));
                continue;
            }
            let y = row_top + 6 + index as i32 * BAR + BAR / 2;
            let ends = [scale.at(median.min(0.0)), scale.at(median.max(0.0))];
            area.draw(&Rectangle::new([(ends[0], y - 6), (ends[1], y + 7)], fill))?;
            line(
                area,
                [(scale.at(low), y), (scale.at(high), y)],
                BLACK.into(),
            )?;
            if let Some(before) = before {
                mark_earlier(area, (scale.at(before), y))?;
            }
            let end = scale.at(high.max(0.0).max(before.unwrap_or(0.0)));
            label(area, &number(median), (end + 7, y), HPos::Left)?;
        }
        if let Some(before) = earlier_total {
            mark_earlier(area, (scale.at(before), middle))?;
        }
        if is_stacked {
            let end = scale.at(total.max(earlier_total.unwrap_or(0.0)));
            label(area, &number(total), (end + 7, middle), HPos::Left)?;
        }
    }
    Ok(())
}

fn lines(area: &Area, figure: &Figure, top: i32, bottom: i32) -> Result<()> {
    let (left, right, groups) = (90, WIDTH - MARGIN, figure.groups());
    let scale = Scale::of(figure, bottom, top + 28);
    label(area, &scale.title(figure), (MARGIN, top + 6), HPos::Left)?;
    for (tick, y) in scale.ticks() {
        line(area, [(left, y), (right, y)], GRID.into())?;
        label(area, &tick, (left - 8, y), HPos::Right)?;
    }
    let x_of =
        |column: usize| left + (right - left) * (2 * column as i32 + 1) / (2 * groups.len() as i32);
    for (column, group) in groups.iter().enumerate() {
        label(area, group, (x_of(column), bottom + 14), HPos::Center)?;
    }
    label(
        area,
        &figure.across,
        ((left + right) / 2, bottom + 34),
        HPos::Center,
    )?;

    for (index, name) in figure.series().iter().enumerate() {
        let mut previous = None;
        for (column, group) in groups.iter().enumerate() {
            let Some(point) = figure.point(group, name) else {
                continue;
            };
            let (Summary { low, median, high }, x) = (point.summary(), x_of(column));
            if scale.is_logarithmic && median == 0.0 {
                continue;
            }
            let here = (x, scale.at(median));
            if let Some(previous) = previous.replace(here) {
                line(area, [previous, here], colour(index).stroke_width(2))?;
            }
            line(
                area,
                [(x, scale.at(low)), (x, scale.at(high))],
                colour(index).into(),
            )?;
            // Earlier series get larger dots, so that they show from under an equal later one.
            area.draw(&Circle::new(
                here,
                (7 - index as i32).max(3),
                colour(index).filled(),
            ))?;
            if let Some(change) = point.change() {
                mark_earlier(area, (x, scale.at(change.before)))?;
            }
        }
    }
    Ok(())
}

/// Maps values to pixels, from one round number to another.
struct Scale {
    is_logarithmic: bool,
    /// As exponents, if it is logarithmic.
    least: f64,
    most: f64,
    step: f64,
    pixels: (i32, i32),
}

impl Scale {
    fn of(figure: &Figure, from: i32, to: i32) -> Self {
        let mut values = Vec::new();
        for group in figure.groups() {
            let points = || figure.points.iter().filter(|point| point.group == group);
            let earlier = points().filter_map(|point| Some(point.change()?.before));
            let summaries = points().map(|point| point.summary());
            match figure.shape {
                Shape::Stacked => {
                    values.extend([summaries.map(|now| now.median).sum::<f64>(), earlier.sum()])
                }
                _ => values.extend(summaries.flat_map(|now| [now.low, now.high]).chain(earlier)),
            }
        }
        let least = values.iter().copied().fold(0.0, f64::min);
        let most = values.iter().copied().fold(0.0, f64::max);
        let smallest = values
            .into_iter()
            .filter(|&value| value > 0.0)
            .fold(most, f64::min);
        let is_logarithmic =
            figure.shape != Shape::Stacked && least == 0.0 && most > 50.0 * smallest;
        let (least, most, step) = match is_logarithmic {
            true => ((smallest / 1.5).log10(), most.log10(), 1.0),
            false if most - least < 1e-9 => (0.0, 1.0, 1.0),
            false => (least, most, round_step((most - least) / 8.0)),
        };
        Self {
            is_logarithmic,
            least: (least / step).floor() * step,
            most: (most / step).ceil() * step,
            step,
            pixels: (from, to),
        }
    }

    fn at(&self, value: f64) -> i32 {
        self.pixel(if self.is_logarithmic {
            value.log10()
        } else {
            value
        })
    }

    fn pixel(&self, position: f64) -> i32 {
        let share = ((position - self.least) / (self.most - self.least)).clamp(0.0, 1.0);
        self.pixels.0 + (share * f64::from(self.pixels.1 - self.pixels.0)).round() as i32
    }

    fn ticks(&self) -> impl Iterator<Item = (String, i32)> {
        (0..=((self.most - self.least) / self.step).round() as i32).map(|index| {
            let position = self.least + f64::from(index) * self.step;
            let (value, exponent) = match self.is_logarithmic {
                true => (10f64.powf(position), position),
                false => (position, self.step.log10().floor()),
            };
            (
                format!("{value:.0$}", (-exponent).max(0.0) as usize),
                self.pixel(position),
            )
        })
    }

    fn title(&self, figure: &Figure) -> String {
        let note = if self.is_logarithmic {
            " (logarithmic scale)"
        } else {
            ""
        };
        format!("{}{note}", figure.unit)
    }
}

/// The first of 1, 2, 5, 10, 20 and so on that is at least `rough`.
fn round_step(rough: f64) -> f64 {
    let power = 10f64.powf(rough.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    steps.find(|&step| step >= rough).unwrap_or(10.0 * power)
}

fn colour(series: usize) -> RGBColor {
    COLOURS[series % COLOURS.len()]
}

fn width_of(text: &str) -> i32 {
    CHARACTER * text.chars().count().min(LONGEST_LABEL) as i32
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(LONGEST_LABEL) {
        Some((end, _)) => printable(&text[..end]) + "…",
        None => printable(text),
    }
}

fn label(area: &Area, text: &str, at: (i32, i32), anchor: HPos) -> Result<()> {
    let style = TextStyle::from(("sans-serif", 15)).pos(Pos::new(anchor, VPos::Center));
    Ok(area.draw(&Text::new(shortened(text), at, style))?)
}

fn line(area: &Area, ends: [(i32, i32); 2], style: ShapeStyle) -> Result<()> {
    Ok(area.draw(&PathElement::new(ends, style))?)
}

fn mark_earlier(area: &Area, at: (i32, i32)) -> Result<()> {
    Ok(area.draw(&Cross::new(at, 4, BLACK.stroke_width(2)))?)
}
