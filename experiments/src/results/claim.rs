//! A figure that the thesis reports, or that this project aims for, beside what was measured.

use std::ops::{Bound, RangeBounds};

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Claim {
    /// Where the thesis makes it. `None` for a target of ours.
    pub thesis: Option<String>,
    pub what: String,
    pub unit: String,
    pub least: Option<f64>,
    pub most: Option<f64>,
    /// `None` if this run did not measure it, as when it needs `--peers`.
    pub measured: Option<f64>,
}

impl Claim {
    pub fn target(
        what: impl Into<String>,
        range: impl RangeBounds<f64>,
        unit: &str,
        measured: Option<f64>,
    ) -> Self {
        let limit = |bound: Bound<&f64>| match bound {
            Bound::Included(&limit) | Bound::Excluded(&limit) => Some(limit),
            Bound::Unbounded => None,
        };
        Self {
            thesis: None,
            what: what.into(),
            unit: unit.into(),
            least: limit(range.start_bound()),
            most: limit(range.end_bound()),
            measured: measured.filter(|measured| measured.is_finite()),
        }
    }

    /// `place` is a figure, table or section of the thesis.
    pub fn thesis(
        place: &str,
        what: impl Into<String>,
        range: impl RangeBounds<f64>,
        unit: &str,
        measured: Option<f64>,
    ) -> Self {
        Self {
            thesis: Some(place.into()),
            ..Self::target(what, range, unit, measured)
        }
    }

    pub fn holds(&self) -> Option<bool> {
        let measured = self.measured?;
        Some(
            self.least.is_none_or(|least| measured >= least)
                && self.most.is_none_or(|most| measured <= most),
        )
    }

    pub fn verdict(&self) -> &'static str {
        match (self.holds(), self.thesis.is_some()) {
            (None, _) => "not measured",
            (Some(true), true) => "agrees",
            (Some(true), false) => "met",
            (Some(false), true) if self.least > self.measured => "differs: lower",
            (Some(false), true) => "differs: higher",
            (Some(false), false) => "missed",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_verdict_says_which_way_the_result_differs() {
        let verdict = |measured| Claim::thesis("", "", 2.0..=4.0, "", measured).verdict();
        assert_eq!(
            [
                Some(1.0),
                Some(2.0),
                Some(4.0),
                Some(5.0),
                Some(f64::NAN),
                None
            ]
            .map(verdict),
            [
                "differs: lower",
                "agrees",
                "agrees",
                "differs: higher",
                "not measured",
                "not measured"
            ]
        );
        assert_eq!(
            Claim::thesis("", "", ..=1.0, "", Some(2.0)).verdict(),
            "differs: higher"
        );
        assert_eq!(Claim::target("", 1.8.., "", Some(1.7)).verdict(), "missed");
    }
}
