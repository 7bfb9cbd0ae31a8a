//! Prometheus's text format.

use std::fmt::{Display, Write};

#[derive(Default)]
pub(super) struct PrometheusText {
    pub(super) out: String,
    family: &'static str,
}

impl PrometheusText {
    /// Begins a family. Its name gets the prefix, and one that ends in `_total` is a counter.
    pub(super) fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(self.out, "# HELP headrace_{name} {help}\n# TYPE headrace_{name} {kind}");
        self.family = name;
        self
    }

    pub(super) fn value(&mut self, value: impl Display) {
        self.sample(&[], value);
    }

    pub(super) fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) -> &mut Self {
        _ = write!(self.out, "headrace_{}", self.family);
        for (index, (name, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
            _ = write!(self.out, "{}{name}=\"{text}\"", if index == 0 { '{' } else { ',' });
        }
        _ = writeln!(self.out, "{} {value}", if labels.is_empty() { "" } else { "}" });
        self
    }

    /// A sample for each value of one label.
    pub(super) fn by(&mut self, label: &str, samples: &[(&str, u64)]) {
        for (text, value) in samples {
            self.sample(&[(label, text)], value);
        }
    }
}
