//! The top-level help, with the commands under headings. clap itself has one heading for all.

use std::fmt::Write;

use clap::Command;

/// A title, and whether the command of a given name belongs under it.
pub(super) type Heading = (&'static str, fn(&str) -> bool);

/// The name and description of the command that clap adds when it parses.
const HELP_COMMAND: (&str, &str) =
    ("help", "Print this message or the help of the given subcommand(s)");

pub(super) fn with_headings(command: Command, headings: &[Heading]) -> Command {
    let mut entries: Vec<_> = (command.get_subcommands())
        .map(|it| (it.get_name(), it.get_about().map(ToString::to_string).unwrap_or_default()))
        .collect();
    entries.push((HELP_COMMAND.0, HELP_COMMAND.1.into()));
    let width = entries.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let (header, literal) = (command.get_styles().get_header(), command.get_styles().get_literal());

    let mut template = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for (title, includes) in headings {
        _ = writeln!(template, "\n{header}{title}:{header:#}");
        for (name, about) in entries.iter().filter(|(name, _)| includes(name)) {
            _ = writeln!(template, "  {literal}{name:width$}{literal:#}  {about}");
        }
    }
    _ = write!(template, "\n{header}Options:{header:#}\n{{options}}{{after-help}}");
    command.help_template(template)
}
