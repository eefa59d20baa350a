//! Results as rows of text, for the terminal, the page and CSV.

use std::{fmt, iter};

use super::{number, printable};
use crate::results::{Claim, Conditions, Figure, Point, Summary};

pub struct Table {
    /// The headings come first.
    pub rows: Vec<Vec<String>>,
    /// How many columns, from the left, hold words and not numbers.
    pub word_columns: usize,
}

impl Table {
    fn new<'a>(
        headings: impl IntoIterator<Item = &'a str>,
        word_columns: usize,
        rows: impl Iterator<Item = Vec<String>>,
    ) -> Self {
        let headings = headings.into_iter().map(String::from).collect();
        Self {
            rows: iter::once(headings).chain(rows).collect(),
            word_columns,
        }
    }

    /// A row for each group, and a column for each series.
    pub fn of_medians(figure: &Figure) -> Self {
        let series = figure.series();
        let row = |group: &str| {
            let cells = series
                .iter()
                .map(|series| figure.point(group, series).map_or("-".into(), cell));
            iter::once(group.into()).chain(cells).collect()
        };
        let headings = iter::once(&*figure.across).chain(series.iter().copied());
        Self::new(headings, 1, figure.groups().into_iter().map(row))
    }

    /// `None` if no point has earlier samples.
    pub fn of_changes(figure: &Figure) -> Option<Self> {
        let row = |point: &Point| {
            let change = point.change()?;
            Some(vec![
                point.group.clone(),
                point.series.clone(),
                number(change.before),
                number(point.summary().median),
                change
                    .percent
                    .map_or("-".into(), |percent| format!("{percent:+.1}%")),
                change
                    .noise
                    .map_or("-".into(), |noise| format!("{noise:.1}%")),
                change.verdict.into(),
            ])
        };
        let headings = [
            &*figure.across,
            "series",
            "before",
            "now",
            "change",
            "noise",
            "verdict",
        ];
        let table = Self::new(headings, 2, figure.points.iter().filter_map(row));
        (table.rows.len() > 1).then_some(table)
    }

    pub fn of_claims<'a>(claims: impl IntoIterator<Item = &'a Claim>) -> Self {
        let row = |claim: &Claim| {
            let gap = if claim.unit.starts_with(char::is_alphabetic) {
                " "
            } else {
                ""
            };
            let unit = format!("{gap}{}", claim.unit);
            let range = match (claim.least, claim.most) {
                (Some(least), Some(most)) if least == most => format!("{least}{unit}"),
                (Some(least), Some(most)) => format!("{least} to {most}{unit}"),
                (Some(least), None) => format!("at least {least}{unit}"),
                (None, Some(most)) => format!("at most {most}{unit}"),
                (None, None) => "any".into(),
            };
            vec![
                claim.what.clone(),
                claim
                    .thesis
                    .as_ref()
                    .map_or("our target".into(), |place| format!("thesis, {place}")),
                range,
                claim
                    .measured
                    .map_or("-".into(), |measured| number(measured) + &unit),
                claim.verdict().into(),
            ]
        };
        Self::new(
            ["measure", "source", "claimed", "measured", "verdict"],
            2,
            claims.into_iter().map(row),
        )
    }
}

/// The median, and half the spread if there is one.
fn cell(point: &Point) -> String {
    let Summary { low, median, high } = point.summary();
    match high - low {
        0.0 => number(median),
        spread if spread < median.abs() => {
            format!("{} ±{:.0}%", number(median), 50.0 * spread / median.abs())
        }
        _ => format!("{} ({} to {})", number(median), number(low), number(high)),
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.rows
                .iter()
                .map(|row| row[column].chars().count())
                .max()
        };
        for row in &self.rows {
            for (column, cell) in row.iter().enumerate() {
                let (cell, width) = (printable(cell), width(column).unwrap_or(0));
                match column < self.word_columns {
                    true => write!(f, "  {cell:width$}")?,
                    false => write!(f, "  {cell:>width$}")?,
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// A line for each point, with exact numbers.
pub fn csv(figure: &Figure, conditions: &Conditions) -> String {
    let mut lines = format!(
        "run,{},series,unit,median,low,high,samples,earlier median\n",
        field(&figure.across)
    );
    for point in &figure.points {
        let words = [conditions.name(), &point.group, &point.series, &figure.unit]
            .map(field)
            .join(",");
        let Summary { low, median, high } = point.summary();
        let before = point
            .change()
            .map_or(String::new(), |change| change.before.to_string());
        lines += &format!(
            "{words},{median},{low},{high},{},{before}\n",
            point.samples.len()
        );
    }
    lines
}

/// Text that stays one field, and that no spreadsheet takes for a formula.
fn field(text: &str) -> String {
    let text = printable(text);
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) {
        "'"
    } else {
        ""
    };
    match text.contains([',', ';', '"']) {
        true => format!("\"{guard}{}\"", text.replace('"', "\"\"")),
        false => format!("{guard}{text}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_show_the_spread() {
        let mut figure = Figure::new("f", "", "what", "µs");
        [9.0, 10.0, 11.0]
            .into_iter()
            .for_each(|sample| figure.add("create", "a", sample));
        figure.add("stat", "b", 2.0);
        assert_eq!(
            Table::of_medians(&figure).to_string(),
            "  what            a     b\n  create  10.0 ±10%     -\n  stat            -  2.00\n"
        );
    }

    #[test]
    fn a_field_is_never_a_formula_or_two_fields() {
        assert_eq!(
            ["plain", "=1+1", " @x", "a, \"b\"", "-a;b", "a\nb"].map(field),
            [
                "plain",
                "'=1+1",
                "' @x",
                "\"a, \"\"b\"\"\"",
                "\"'-a;b\"",
                "a\u{fffd}b"
            ]
        );
    }
}
