//! Samples in one unit, by group (an operation, a size) and by series (a system, a mode).
//! A figure becomes a table, a CSV file and a plot.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::lab::Sample;

#[derive(Serialize, Deserialize)]
pub struct Figure {
    /// Names its files.
    pub name: String,
    pub title: String,
    pub unit: String,
    /// What the groups are.
    pub across: String,
    /// How it was measured, and what a reader must know to judge it.
    pub method: String,
    pub shape: Shape,
    pub points: Vec<Point>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Shape {
    /// A bar for each point.
    Bars,
    /// A bar for each group, whose parts are the series.
    Stacked,
    /// A line for each series, through the groups.
    Lines,
}

#[derive(Serialize, Deserialize)]
pub struct Point {
    pub group: String,
    pub series: String,
    pub samples: Vec<f64>,
    /// The samples of the run that this one is compared with.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<f64>,
}

/// The median, and the spread: the range of the samples without the outer tenth at each end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

/// How a point differs from that of an earlier run.
pub struct Change {
    pub before: f64,
    /// `None` if it was zero before.
    pub percent: Option<f64>,
    /// How far, in percent, the medians could differ with the spreads still overlapping.
    pub noise: Option<f64>,
    pub verdict: &'static str,
}

impl Figure {
    pub fn new(name: &str, title: &str, across: &str, unit: &str) -> Self {
        Self {
            name: name.into(),
            title: title.into(),
            unit: unit.into(),
            across: across.into(),
            method: String::new(),
            shape: Shape::Bars,
            points: Vec::new(),
        }
    }

    pub fn method(self, method: impl Into<String>) -> Self {
        Self {
            method: method.into(),
            ..self
        }
    }

    pub fn shape(self, shape: Shape) -> Self {
        Self { shape, ..self }
    }

    /// Adds a sample. Groups and series keep the order of their first ones.
    pub fn add(&mut self, group: impl ToString, series: impl ToString, sample: f64) {
        let (group, series) = (group.to_string(), series.to_string());
        match self
            .points
            .iter_mut()
            .find(|point| point.group == group && point.series == series)
        {
            Some(point) => point.samples.push(sample),
            None => self.points.push(Point {
                group,
                series,
                samples: vec![sample],
                earlier: Vec::new(),
            }),
        }
    }

    /// Adds a workload's samples, each divided by `divisor`, with a series for each system.
    pub fn add_all(&mut self, samples: &[Sample], divisor: f64) {
        for sample in samples {
            self.add(&sample.name, &sample.system, sample.value / divisor);
        }
    }

    pub fn groups(&self) -> Vec<&str> {
        distinct(self.points.iter().map(|point| &*point.group))
    }

    pub fn series(&self) -> Vec<&str> {
        distinct(self.points.iter().map(|point| &*point.series))
    }

    pub fn point(&self, group: &str, series: &str) -> Option<&Point> {
        self.points
            .iter()
            .find(|point| point.group == group && point.series == series)
    }

    pub fn median(&self, group: &str, series: &str) -> Option<f64> {
        Some(self.point(group, series)?.summary().median)
    }

    /// One series' median over another's.
    pub fn ratio(&self, group: &str, series: &str, over: &str) -> Option<f64> {
        Some(self.median(group, series)? / self.median(group, over)?)
    }

    pub fn compare_with(&mut self, old: &Self) {
        for point in &mut self.points {
            if let Some(old) = old.point(&point.group, &point.series) {
                point.earlier = old.samples.clone();
            }
        }
    }

    /// Whatever shows a figure relies on this.
    pub fn check(&self) -> Result<()> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '-';
        let name = &self.name;
        ensure!(
            !name.is_empty() && name.chars().all(is_plain),
            "a figure's name is letters, digits and hyphens, unlike {name:?}"
        );
        ensure!(!self.points.is_empty(), "{name} has no samples");
        for Point {
            group,
            series,
            samples,
            earlier,
        } in &self.points
        {
            let is_sound = !samples.is_empty()
                && samples
                    .iter()
                    .chain(earlier)
                    .all(|sample| sample.abs() < 1e30);
            ensure!(
                is_sound,
                "{name} has the samples {samples:?} for {group:?} and {series:?}"
            );
        }
        Ok(())
    }
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    names.filter(|name| seen.insert(*name)).collect()
}

impl Point {
    pub fn summary(&self) -> Summary {
        Summary::of(&self.samples)
    }

    pub fn change(&self) -> Option<Change> {
        let (old, new) = (
            (!self.earlier.is_empty()).then(|| Summary::of(&self.earlier))?,
            self.summary(),
        );
        let difference = new.median - old.median;
        let noise = match difference > 0.0 {
            true => (old.high - old.median) + (new.median - new.low),
            false => (old.median - old.low) + (new.high - new.median),
        };
        let noise = (self.samples.len() > 1 && self.earlier.len() > 1).then_some(noise);
        let percent = |amount: f64| (old.median != 0.0).then(|| 100.0 * amount / old.median.abs());
        Some(Change {
            before: old.median,
            percent: percent(difference),
            noise: noise.and_then(percent),
            verdict: match noise {
                _ if difference == 0.0 => "same",
                None => "noise unknown",
                Some(noise) if difference.abs() <= noise => "within noise",
                Some(_) if difference > 0.0 => "higher",
                Some(_) => "lower",
            },
        })
    }
}

impl Summary {
    /// There must be a sample.
    pub fn of(samples: &[f64]) -> Self {
        let mut sorted = samples.to_vec();
        sorted.sort_by(f64::total_cmp);
        let (last, outer) = (sorted.len() - 1, sorted.len() / 10);
        Self {
            low: sorted[outer],
            median: sorted[last / 2].midpoint(sorted[last.div_ceil(2)]),
            high: sorted[last - outer],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spread_leaves_out_the_outer_tenths() {
        let summary = |low, median, high| Summary { low, median, high };
        assert_eq!(Summary::of(&[9.0, 1.0, 2.0]), summary(1.0, 2.0, 9.0));
        let samples = [900.0, 0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0];
        assert_eq!(Summary::of(&samples), summary(1.0, 4.5, 8.0));
    }

    #[test]
    fn a_change_counts_only_beyond_the_noise() {
        let change = |samples: &[f64]| {
            let point = Point {
                group: String::new(),
                series: String::new(),
                samples: samples.into(),
                earlier: vec![90.0, 100.0, 105.0],
            };
            let change = point.change().unwrap();
            (change.percent.unwrap(), change.noise, change.verdict)
        };
        assert_eq!(
            change(&[104.0, 110.0, 150.0]),
            (10.0, Some(11.0), "within noise")
        );
        assert_eq!(change(&[106.0, 110.0, 150.0]), (10.0, Some(9.0), "higher"));
        assert_eq!(change(&[70.0, 80.0, 81.0]), (-20.0, Some(11.0), "lower"));
        assert_eq!(change(&[200.0]), (100.0, None, "noise unknown"));
    }
}
