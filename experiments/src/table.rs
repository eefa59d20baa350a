//! An experiment's result: rows under headings, and a note on how they were measured.

use std::fmt;

pub struct Table {
    method: String,
    /// The headings come first.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(method: impl Into<String>, headings: &[&str]) -> Self {
        let headings = headings.iter().map(ToString::to_string).collect();
        Self {
            method: method.into(),
            rows: vec![headings],
        }
    }

    pub fn push(&mut self, row: impl Into<Vec<String>>) {
        self.rows.push(row.into());
    }

    pub fn to_csv(&self) -> String {
        let quoted = |cell: &String| match cell.contains([',', '"', '\n']) {
            true => format!("\"{}\"", cell.replace('"', "\"\"")),
            false => cell.clone(),
        };
        let line = |row: &Vec<String>| row.iter().map(quoted).collect::<Vec<_>>().join(",") + "\n";
        self.rows.iter().map(line).collect()
    }

    fn width(&self, column: usize) -> usize {
        self.rows
            .iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for row in &self.rows {
            write!(f, "  {:1$}", row[0], self.width(0))?;
            for (column, cell) in row.iter().enumerate().skip(1) {
                write!(f, "  {cell:>0$}", self.width(column))?;
            }
            writeln!(f)?;
        }
        writeln!(f, "  ({})", self.method)
    }
}

/// The middle one of some samples.
pub fn median(samples: &mut [f64]) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_commas_are_quoted() {
        let mut table = Table::new("best of 5", &["what", "µs"]);
        table.push(["a, \"b\"".into(), "12.5".into()]);
        assert_eq!(
            table.to_string(),
            "  what      µs\n  a, \"b\"  12.5\n  (best of 5)\n"
        );
        assert_eq!(table.to_csv(), "what,µs\n\"a, \"\"b\"\"\",12.5\n");
    }
}
