//! The command line.

mod groups;
mod help;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::groups::{
    BuildCommand, DataCommand, OperatorCommand, OtherCommand, ProducerCommand, ServerCommand,
    WorkerCommand,
};
use crate::error::CliResult;
use crate::output::Printer;

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  headrace ", $line),+) };
}
pub(crate) use examples;

/// A durable job queue, and remote execution for Bazel on top of it
#[derive(Parser)]
#[command(name = "headrace", version, max_term_width = 100)]
#[command(after_help = concat!(
    examples!("up", "enqueue --queue mail --payload hello", "work --queue mail -- cat", "stats"),
    "\n\nExit status: 0 done, 1 refused or failed, 2 wrong usage, 3 nothing to claim, 4 lease lost, \
     5 collapsed into a newer job."
))]
pub(crate) struct Cli {
    /// Print one JSON object a line, and nothing else, on standard output
    #[arg(long, global = true, env = "HEADRACE_JSON", display_order = 901)]
    #[arg(value_parser = clap::builder::FalseyValueParser::new())]
    json: bool,
    /// Check the command line, and do nothing
    #[arg(long)]
    check_usage: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Server(ServerCommand),
    #[command(flatten)]
    Build(BuildCommand),
    #[command(flatten)]
    Producer(ProducerCommand),
    #[command(flatten)]
    Worker(WorkerCommand),
    #[command(flatten)]
    Operator(OperatorCommand),
    #[command(flatten)]
    Data(DataCommand),
    #[command(flatten)]
    Other(OtherCommand),
}

/// The headings of the help, each with the test of whether a command belongs under it.
const HEADINGS: &[help::Heading] = &[
    ("For running servers", ServerCommand::has_subcommand),
    ("For remote builds", BuildCommand::has_subcommand),
    ("For producers, who submit jobs and follow them", ProducerCommand::has_subcommand),
    ("For workers, who take jobs and report on them", WorkerCommand::has_subcommand),
    ("For operators, who watch and manage the queues", OperatorCommand::has_subcommand),
    ("For backing up and repairing an engine's data", DataCommand::has_subcommand),
    ("For everyone", |name| name == "help" || OtherCommand::has_subcommand(name)),
];

impl Cli {
    /// Reads the process's arguments. Exits after printing help, or on wrong usage.
    pub(crate) fn from_env() -> Self {
        let mut command = help::with_headings(Self::command(), HEADINGS);
        let parsed = Self::from_arg_matches_mut(&mut command.get_matches_mut());
        parsed.unwrap_or_else(|error| error.format(&mut command).exit())
    }

    pub(crate) fn run(self) -> CliResult {
        if self.check_usage {
            return Ok(());
        }
        let out = Printer { json: self.json };
        match self.command {
            Command::Server(command) => command.run(out),
            Command::Build(command) => command.run(out),
            Command::Producer(command) => command.run(out),
            Command::Worker(command) => command.run(out),
            Command::Operator(command) => command.run(out),
            Command::Data(command) => command.run(out),
            Command::Other(command) => command.run(),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::{Cli, HEADINGS, help};

    #[test]
    fn the_help_lists_every_command_once() {
        let mut command = help::with_headings(Cli::command(), HEADINGS);
        let text = command.render_help().to_string();
        for listed in command.get_subcommands() {
            let (name, about) = (listed.get_name(), listed.get_about().unwrap().to_string());
            let lines = text.lines().filter_map(|line| line.strip_prefix(&format!("  {name}  ")));
            assert_eq!(lines.map(str::trim).collect::<Vec<_>>(), [about], "{name}");
        }
    }

    #[test]
    fn every_example_in_the_help_parses() {
        Cli::command().debug_assert();
        let mut commands = vec![Cli::command()];
        let mut examples = 0;
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            for line in help.lines().filter(|line| line.starts_with("  headrace ")) {
                let words = shlex::split(line).unwrap().into_iter();
                let parsed =
                    Cli::try_parse_from(words.take_while(|word| word != ">" && word != "&&"));
                assert_eq!(parsed.err().map(|error| error.to_string()), None, "{line}");
                examples += 1;
            }
            commands.extend(command.get_subcommands().cloned());
        }
        assert!(examples > 40);
    }
}
