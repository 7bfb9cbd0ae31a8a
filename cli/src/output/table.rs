//! Lays JSON objects out as text.

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::printable;

/// A header and a line for each row; nothing at all without rows.
pub(crate) fn columns(keys: &[&str], rows: impl IntoIterator<Item = Value>) -> Vec<String> {
    let cell = |value: &Value| if is_blank(value) { "-".into() } else { text(value) };
    let mut cells = vec![keys.iter().map(|key| key.to_uppercase()).collect::<Vec<_>>()];
    cells.extend(rows.into_iter().map(|row| keys.iter().map(|&key| cell(&row[key])).collect()));
    if cells.len() == 1 {
        return Vec::new();
    }
    let widest = |column: usize| cells.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths: Vec<_> = (0..keys.len()).map(widest).collect();
    let line = |row: &Vec<String>| {
        let padded = row.iter().zip(&widths).map(|(cell, width)| pad(cell, width + 2));
        padded.collect::<String>().trim_end().to_owned()
    };
    cells.iter().map(line).collect()
}

/// A line for each field that has a value. A list of objects becomes an indented table.
pub(super) fn fields(object: &Value) -> Vec<String> {
    let fields = object.as_object().into_iter().flatten().filter(|(_, value)| !is_blank(value));
    let width = fields.clone().map(|(key, _)| key.len() + 2).max().unwrap_or(0);
    let mut lines = Vec::new();
    for (key, value) in fields {
        if let (Some(rows), Some(first)) = (value.as_array(), value[0].as_object()) {
            let keys: Vec<_> = first.keys().map(String::as_str).collect();
            lines.push(key.clone());
            lines.extend(columns(&keys, rows.clone()).iter().map(|line| format!("  {line}")));
        } else {
            lines.push(pad(key, width) + &text(value));
        }
    }
    lines
}

fn pad(cell: &str, width: usize) -> String {
    cell.to_owned() + &" ".repeat(width.saturating_sub(cell.width()))
}

fn is_blank(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => true,
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
        _ => false,
    }
}

fn text(value: &Value) -> String {
    match value {
        Value::Bool(true) => "yes".into(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(","),
        Value::Object(fields) => {
            let pair = |(key, value): (&String, _)| format!("{}={}", printable(key), text(value));
            fields.iter().map(pair).collect::<Vec<_>>().join(" ")
        }
        other => other.to_string(),
    }
}
