//! A figure over several rounds.

use std::fmt;

use serde::Serialize;

/// The median, and the range. It is shown with the formatter's precision, or two decimals.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    /// Of an even number of values, the mean of the middle two.
    pub median: f64,
    /// The least value.
    pub least: f64,
    /// The greatest.
    pub most: f64,
}

impl Spread {
    /// `None` if there are no values.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        Some(Self {
            median: values[last / 2].midpoint(values[values.len() / 2]),
            least: values[0],
            most: values[last],
        })
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (
            Self {
                median,
                least,
                most,
            },
            decimals,
        ) = (self, out.precision().unwrap_or(2));
        write!(
            out,
            "{median:.decimals$} ({least:.decimals$} to {most:.decimals$})"
        )
    }
}

/// The mean of ratios, or of times that differ by orders of magnitude.
pub fn geometric_mean(values: impl Iterator<Item = f64>) -> f64 {
    let logs = Vec::from_iter(values.map(f64::ln));
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}

/// A table's cell for these values. It is empty if there are none.
pub fn spread(values: impl Iterator<Item = f64>, decimals: usize) -> String {
    Spread::of(values).map_or_else(String::new, |spread| format!("{spread:.decimals$}"))
}
