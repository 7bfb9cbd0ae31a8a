//! The results as Markdown tables.

use std::io::Write;

use anyhow::Result;

use super::targets::Bound;
use super::{Report, group_by};

/// Three significant digits, or a whole number with its thousands marked.
pub(super) fn figure(value: f64) -> String {
    if value.abs() < 999.5 {
        let decimals = [100.0, 10.0, 1.0].iter().filter(|&&limit| value.abs() < limit).count();
        return format!("{value:.decimals$}");
    }
    let mut digits = format!("{:.0}", value.abs());
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    if value < 0.0 { format!("-{digits}") } else { digits }
}

impl Report {
    pub(crate) fn print(&self) -> Result<()> {
        let mut out = std::io::stdout().lock();
        writeln!(out, "{}", self.machine)?;
        for case in self.cases() {
            let metrics = group_by(case.iter().copied(), |row| &row.metric);
            let names: Vec<_> = metrics.iter().map(|rows| rows[0].metric.as_str()).collect();
            writeln!(out, "\n| {}, {} | {} |", case[0].scenario, case[0].case, names.join(" | "))?;
            writeln!(out, "|---|{}", "---:|".repeat(names.len()))?;
            for rows in group_by(case, |row| &row.subject) {
                let cells: Vec<_> = rows.iter().map(|row| figure(row.median)).collect();
                writeln!(out, "| {} | {} |", rows[0].subject, cells.join(" | "))?;
            }
        }
        if !self.targets.is_empty() {
            writeln!(out, "\n| Target | Measured | Must be | Met |\n|---|---:|---|---|")?;
        }
        for verdict in &self.targets {
            let bound = match verdict.bound {
                Bound::AtLeast(least) => format!("at least {least}"),
                Bound::AtMost(most) => format!("at most {most}"),
            };
            let met = if verdict.met { "yes" } else { "NO" };
            writeln!(out, "| {} | {} | {bound} | {met} |", verdict.target, figure(verdict.value))?;
        }
        if !self.full_size {
            writeln!(out, "\nThis was a debug build or a shrunken run: its figures mean nothing.")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn figures_are_easy_to_read() {
        let figures = [0.1234, 1.256, 36.04, 345.4, 999.6, 36_000.0, 1_234_567.0];
        let expected = ["0.123", "1.26", "36.0", "345", "1,000", "36,000", "1,234,567"];
        assert_eq!(figures.map(super::figure), expected);
    }
}
