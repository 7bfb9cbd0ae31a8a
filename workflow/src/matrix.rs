//! A job's matrix: one job for each combination of its axes' values.

use std::collections::BTreeMap;

use headrace_wire::Properties;

const MAX_MATRIX_JOBS: usize = 256;

/// One value for each axis. A job without a matrix has a single, empty combination.
#[derive(Clone, Default)]
pub(crate) struct Combination<'a>(pub(crate) Vec<(&'a str, &'a str)>);

pub(crate) fn combinations(
    matrix: &BTreeMap<String, Vec<String>>,
) -> Result<Vec<Combination<'_>>, String> {
    let mut combinations = vec![Combination::default()];
    for (axis, values) in matrix {
        if values.is_empty() {
            return Err(format!("the matrix axis `{axis}` has no value"));
        }
        if combinations.len() * values.len() > MAX_MATRIX_JOBS {
            return Err(format!("the matrix is over the limit of {MAX_MATRIX_JOBS} jobs"));
        }
        let mut longer = Vec::new();
        for Combination(pairs) in &combinations {
            longer.extend(
                values
                    .iter()
                    .map(|value| Combination([pairs, &[(&**axis, &**value)][..]].concat())),
            );
        }
        combinations = longer;
    }
    Ok(combinations)
}

impl Combination<'_> {
    /// `test:linux,stable` for the job `test`.
    pub(crate) fn id(&self, job: &str) -> String {
        let values: Vec<_> = self.0.iter().map(|&(_, value)| value).collect();
        if values.is_empty() { job.into() } else { format!("{job}:{}", values.join(",")) }
    }

    /// Replaces each `{{matrix.AXIS}}`. Other braces belong to the text.
    pub(crate) fn fill(&self, text: &str) -> Result<String, String> {
        let mut pieces = text.split("{{");
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let reference = piece.trim_start().strip_prefix("matrix.");
            match reference.and_then(|reference| reference.split_once("}}")) {
                Some((axis, rest)) => {
                    let found = self.0.iter().find(|(known, _)| *known == axis.trim());
                    let (_, value) = found.ok_or(format!("the matrix has no axis `{axis}`"))?;
                    filled.extend([value, rest]);
                }
                None => filled.extend(["{{", piece]),
            }
        }
        Ok(filled)
    }

    pub(crate) fn fill_values(&self, pairs: &Properties) -> Result<Properties, String> {
        pairs.iter().map(|(key, value)| Ok((key, self.fill(value)?))).collect()
    }
}
