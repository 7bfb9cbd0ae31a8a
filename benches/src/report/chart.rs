//! The results as SVG: bars for each case, and a line for each timeline.

use std::path::Path;

use anyhow::Result;

use super::table::figure;
use super::{Measurement, Report, Timeline};

const WIDTH: f64 = 720.0;
const LEFT: f64 = 160.0;
const PLOT_WIDTH: f64 = 460.0;
const TOP: f64 = 48.0;
const ROW_HEIGHT: f64 = 30.0;
const LINE_HEIGHT: f64 = 200.0;
const OURS: &str = "#0969da";
const THEIRS: &str = "#9aa4af";

impl Report {
    pub(crate) fn draw(&self, folder: &Path) -> Result<()> {
        let save = |title: &str, height: f64, body: &str| {
            let name = title.replace(|c: char| !c.is_ascii_alphanumeric(), " ");
            let name = name.split_whitespace().collect::<Vec<_>>().join("-");
            std::fs::write(folder.join(name + ".svg"), document(title, height, body))
        };
        for case in self.cases() {
            // A case's first metric is its headline, but latency is judged by its tail.
            let Measurement { scenario, case: name, metric, .. } = case[0];
            let metric = if scenario == "latency" { "p99_ms" } else { metric };
            let rows: Vec<_> = case.into_iter().filter(|row| row.metric == metric).collect();
            let height = TOP + ROW_HEIGHT * rows.len() as f64 + 12.0;
            save(&format!("{scenario}, {name}: {metric}"), height, &bars(&rows))?;
        }
        for timeline in &self.timelines {
            let title = format!("{}: {}", timeline.scenario, timeline.metric);
            save(&title, TOP + LINE_HEIGHT + 36.0, &line(timeline))?;
        }
        Ok(())
    }
}

fn document(title: &str, height: f64, body: &str) -> String {
    let title = escape(&title.replace('_', " "));
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" role="img"
  viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="14" fill="#1f2328">
<title>{title}</title>
<rect width="100%" height="100%" rx="6" fill="#fff"/>
<text x="16" y="28" font-weight="bold">{title}</text>
{body}</svg>
"##
    )
}

/// Each bar is a median, from zero, with a whisker from the least sample to the greatest.
fn bars(rows: &[&Measurement]) -> String {
    let scale = PLOT_WIDTH / greatest(rows.iter().flat_map(|row| row.samples.iter().copied()));
    let compares_systems = rows.iter().any(|row| row.subject == "headrace");
    let mut body = String::new();
    for (index, row) in rows.iter().enumerate() {
        let y = TOP + ROW_HEIGHT * (index as f64 + 0.5);
        let least = row.samples.iter().copied().fold(row.median, f64::min);
        let [width, from, to] = [row.median, least, greatest(row.samples.iter().copied())]
            .map(|value| value.max(0.0) * scale);
        let colour = if compares_systems && row.subject != "headrace" { THEIRS } else { OURS };
        let (top, from, to) = (y - 10.0, LEFT + from, LEFT + to);
        body += &format!(
            r##"<rect x="{LEFT}" y="{top}" width="{width:.1}" height="20" fill="{colour}"/>
<path d="M{from:.1} {y}H{to:.1}" stroke="#1f2328"/>
"##
        );
        body += &label(LEFT - 8.0, y, "end", &row.subject);
        body += &label(to + 8.0, y, "start", &figure(row.median));
    }
    body
}

fn line(timeline: &Timeline) -> String {
    let last_second = greatest(timeline.points.iter().map(|point| point.0));
    let peak = greatest(timeline.points.iter().map(|point| point.1));
    let bottom = TOP + LINE_HEIGHT;
    let points = timeline.points.iter().map(|(second, value)| {
        let x = LEFT + second / last_second * PLOT_WIDTH;
        format!("{x:.1},{:.1} ", bottom - value / peak * LINE_HEIGHT)
    });
    let points: String = points.collect();
    let plot = format!(
        r#"<path d="M{LEFT} {TOP}V{bottom}h{PLOT_WIDTH}" fill="none" stroke="{THEIRS}"/>
<polyline points="{points}" fill="none" stroke="{OURS}" stroke-width="2"/>
"#
    );
    plot + &label(LEFT - 8.0, TOP, "end", &figure(peak))
        + &label(LEFT - 8.0, bottom, "end", "0")
        + &label(LEFT + PLOT_WIDTH, bottom + 16.0, "end", &format!("{} s", figure(last_second)))
}

fn greatest(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(f64::EPSILON, f64::max)
}

fn label(x: f64, middle_y: f64, anchor: &str, text: &str) -> String {
    let (y, text) = (middle_y + 5.0, escape(text));
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{text}</text>\n")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
