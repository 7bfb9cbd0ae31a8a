//! Keeps users' text from driving the terminal.

use std::fmt::Write;

/// Control characters start escape sequences, and these others reorder or break a line.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// The text on one line, with anything unsafe written as an escape.
pub(crate) fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unsafe(c) { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}

/// Escapes in compact JSON what the format itself lets through. The value stays the same.
pub(super) fn printable_json(json: String) -> String {
    if !json.contains(is_unsafe) {
        return json;
    }
    json.chars().fold(String::new(), |mut out, c| {
        if is_unsafe(c) {
            _ = write!(out, "\\u{:04x}", u32::from(c));
        } else {
            out.push(c);
        }
        out
    })
}
