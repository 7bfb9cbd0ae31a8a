//! The results of a run, as JSON. Tables and charts are made from nothing else.

mod chart;
mod machine;
mod table;
mod targets;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use self::machine::{Machine, Ticks};
use self::targets::Verdict;
use crate::settings::{Settings, name};
use crate::system::System;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    format: u32,
    command: Vec<String>,
    machine: Machine,
    /// An optimized build at full size. Otherwise the figures show only that the scenarios run.
    full_size: bool,
    versions: BTreeMap<String, String>,
    measurements: Vec<Measurement>,
    timelines: Vec<Timeline>,
    targets: Vec<Verdict>,
}

/// One metric of one subject. The subjects of a case are what it compares.
#[derive(Serialize, Deserialize)]
struct Measurement {
    scenario: String,
    case: String,
    subject: String,
    metric: String,
    median: f64,
    samples: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
struct Timeline {
    scenario: String,
    metric: String,
    /// Seconds from the start, and the value then.
    points: Vec<(f64, f64)>,
}

impl Report {
    pub(crate) fn new(settings: &Settings, systems: &[System]) -> Result<Self> {
        let versions = systems.iter().map(|system| Ok((name(system), system.version(settings)?)));
        Ok(Self {
            format: FORMAT,
            command: std::env::args_os().skip(1).map(|word| word.display().to_string()).collect(),
            machine: Machine::describe(&settings.data)?,
            full_size: settings.shrink == 1 && !cfg!(debug_assertions),
            versions: versions.collect::<Result<_>>()?,
            measurements: Vec::new(),
            timelines: Vec::new(),
            targets: Vec::new(),
        })
    }

    pub(crate) fn read(file: &Path) -> Result<Self> {
        let parse = || -> Result<Self> { Ok(serde_json::from_slice(&std::fs::read(file)?)?) };
        let report = parse().with_context(|| format!("cannot read {}", file.display()))?;
        ensure!(report.format == FORMAT, "the results have format {}, not {FORMAT}", report.format);
        Ok(report)
    }

    pub(crate) fn recorder<'a>(&'a mut self, scenario: &'a str) -> Recorder<'a> {
        Recorder { report: self, scenario, ticks: Ticks::now(), stolen_percent: 0.0 }
    }

    /// Writes `results.json`, and draws the charts from that file.
    pub(crate) fn write(&mut self, folder: &Path) -> Result<()> {
        self.targets = targets::judge(&self.measurements);
        let file = folder.join("results.json");
        std::fs::write(&file, serde_json::to_vec_pretty(self)?)?;
        Self::read(&file)?.draw(folder)
    }

    /// The measurements of each case, in the order first made.
    fn cases(&self) -> Vec<Vec<&Measurement>> {
        group_by(&self.measurements, |one| (&one.scenario, &one.case))
    }
}

fn group_by<'a, K: PartialEq>(
    measurements: impl IntoIterator<Item = &'a Measurement>,
    key: impl Fn(&'a Measurement) -> K,
) -> Vec<Vec<&'a Measurement>> {
    let mut groups: Vec<Vec<&Measurement>> = Vec::new();
    for one in measurements {
        match groups.iter_mut().find(|group| key(group[0]) == key(one)) {
            Some(group) => group.push(one),
            None => groups.push(vec![one]),
        }
    }
    groups
}

/// Takes the figures of one scenario.
pub(crate) struct Recorder<'a> {
    report: &'a mut Report,
    scenario: &'a str,
    /// At the last sample that took any time.
    ticks: Ticks,
    stolen_percent: f64,
}

impl Recorder<'_> {
    /// Adds one run's sample of each metric, and shows the first as progress.
    pub(crate) fn add(&mut self, case: &str, subject: &str, figures: &[(&str, f64)]) {
        let scenario = self.scenario;
        if let Some((metric, value)) = figures.first() {
            eprintln!("{scenario}, {case}, {subject}: {metric} {}", table::figure(*value));
        }
        let now = Ticks::now();
        if let Some(percent) = now.stolen_percent_since(self.ticks) {
            (self.ticks, self.stolen_percent) = (now, percent);
        }
        let all = &mut self.report.measurements;
        for &(metric, value) in figures.iter().chain(&[("stolen_percent", self.stolen_percent)]) {
            let key = [scenario, case, subject, metric];
            match all.iter_mut().find(|m| [&m.scenario, &m.case, &m.subject, &m.metric] == key) {
                Some(known) => {
                    known.samples.push(value);
                    known.median = median(&known.samples);
                }
                None => {
                    let [scenario, case, subject, metric] = key.map(String::from);
                    let (median, samples) = (value, vec![value]);
                    all.push(Measurement { scenario, case, subject, metric, median, samples });
                }
            }
        }
    }

    pub(crate) fn add_timeline(&mut self, metric: &str, points: Vec<(f64, f64)>) {
        let (scenario, metric) = (self.scenario.into(), metric.into());
        self.report.timelines.push(Timeline { scenario, metric, points });
    }
}

fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_median_ignores_an_outlier() {
        assert_eq!(super::median(&[3.0, 900.0, 1.0]), 3.0);
        assert_eq!(super::median(&[4.0, 900.0, 1.0, 2.0]), 3.0);
    }
}
