//! Standard output: one JSON object a line, or the same objects laid out for people.

mod escape;
mod progress;
mod table;

use std::fmt::Display;
use std::io::{self, Write};

use serde_json::Value;

pub(crate) use escape::printable;
pub(crate) use progress::Progress;
pub(crate) use table::columns;

use crate::error::{CliError, CliResult};

/// Writes a command's results in the form that `--json` chose.
#[derive(Clone, Copy)]
pub(crate) struct Printer {
    pub(crate) json: bool,
}

impl Printer {
    /// Many objects. People see the fields named in `columns`, as a table.
    pub(crate) fn table(
        self,
        columns: &[&str],
        rows: impl IntoIterator<Item = Value>,
    ) -> CliResult {
        if self.json {
            write_lines(rows.into_iter().map(json_line))
        } else {
            write_lines(table::columns(columns, rows))
        }
    }

    /// One object. People see each field that has a value, on a line of its own.
    pub(crate) fn record(self, object: Value) -> CliResult {
        write_lines(if self.json { vec![json_line(object)] } else { table::fields(&object) })
    }

    /// One object. People see `text` instead.
    pub(crate) fn line(self, object: Value, text: impl Display) -> CliResult {
        write_lines([if self.json { json_line(object) } else { printable(&text.to_string()) }])
    }

    /// A remark for people, on standard error. Programs get none.
    pub(crate) fn note(self, text: impl Display) {
        if !self.json {
            print_stderr(text);
        }
    }
}

/// Writes a line to standard error, if that is still open.
pub(crate) fn print_stderr(text: impl Display) {
    _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

/// Writes bytes to standard output as they are.
pub(crate) fn write_raw(bytes: &[u8]) -> CliResult {
    let mut out = io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush()).map_err(CliError::output)
}

fn json_line(object: Value) -> String {
    escape::printable_json(object.to_string())
}

fn write_lines(lines: impl IntoIterator<Item = String>) -> CliResult {
    let mut out = io::BufWriter::new(io::stdout().lock());
    let written = lines.into_iter().try_for_each(|line| writeln!(out, "{line}"));
    written.and_then(|()| out.flush()).map_err(CliError::output)
}
