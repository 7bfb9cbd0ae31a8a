//! The commands about routing rules.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use headrace_client::{Client, Migrated};
use headrace_http::views;
use serde_json::json;

use crate::args::examples;
use crate::config::{Config, ConfigFlag};
use crate::connection::NoArgs;
use crate::error::{CliError, CliResult};
use crate::input::pair;
use crate::output::{Printer, print_stderr};

#[derive(Args)]
pub(crate) struct ExplainArgs {
    #[command(flatten)]
    config: ConfigFlag,
    /// A property of the job; repeatable
    #[arg(long, value_name = "K=V", value_parser = pair)]
    property: Vec<(String, String)>,
    /// An attribute of the job; repeatable
    #[arg(long, value_name = "K=V", value_parser = pair)]
    attr: Vec<(String, String)>,
    /// The queue that the job names
    #[arg(long, value_name = "Q")]
    queue: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum ConfigCommand {
    /// Check a config file, and warn of routes and queues that no job reaches
    #[command(after_help = examples!("config check headrace.toml --strict"))]
    Check {
        /// The file [default: that of --config]
        file: Option<PathBuf>,
        #[command(flatten)]
        config: ConfigFlag,
        /// Fail on warnings too
        #[arg(long)]
        strict: bool,
    },
}

#[derive(Args)]
pub(crate) struct MigrateArgs {
    /// Count the moves without making them
    #[arg(long)]
    dry_run: bool,
}

pub(crate) fn explain(args: ExplainArgs, out: Printer) -> CliResult {
    let policy = args.config.load()?.policy;
    warn(policy.warnings());
    let (properties, attrs) =
        (args.property.into_iter().collect(), args.attr.into_iter().collect());
    let explanation = policy.explain(&args.queue.unwrap_or_default(), &properties, &attrs);
    let steps = explanation.steps.iter().map(
        |step| json!({"rule": step.rule, "verdict": step.verdict.as_str(), "reason": step.reason}),
    );
    if explanation.queue.is_err() && !out.json {
        out.table(&["rule", "verdict", "reason"], steps.clone())?;
    }
    out.record(json!({"queue": explanation.queue?, "steps": steps.collect::<Vec<_>>()}))
}

pub(crate) fn config(command: ConfigCommand, out: Printer) -> CliResult {
    let ConfigCommand::Check { file, config, strict } = command;
    let Some(path) = file.or(config.path) else {
        return Err(CliError::new("no file to check").hint("run `headrace config check FILE`"));
    };
    let policy = Config::read(&path)?.policy;
    let (file, warnings) = (path.display().to_string(), policy.warnings());
    warn(warnings);
    if strict && !warnings.is_empty() {
        return Err(CliError::new(format!("{file} has warnings")));
    }
    out.line(json!({"file": file, "warnings": warnings}), format_args!("{file} is valid."))
}

pub(crate) async fn reload(_: NoArgs, client: &Client, out: Printer) -> CliResult {
    let warnings = client.reload().await?;
    warn(&warnings);
    let text = "The new rules are in force. `headrace migrate` applies them to queued jobs.";
    out.line(json!({"warnings": warnings}), text)
}

pub(crate) async fn migrate(args: MigrateArgs, client: &Client, out: Printer) -> CliResult {
    let Migrated { moves, unroutable, .. } = client.migrate_all(args.dry_run).await?;
    let moved: u64 = moves.iter().map(|moved| moved.jobs).sum();
    out.table(&["from", "to", "jobs"], moves.iter().map(views::queue_move))?;
    let verb = if args.dry_run { "that would move" } else { "moved" };
    out.note(format_args!("Jobs {verb}: {moved}."));
    if unroutable > 0 {
        warn(&[format!("jobs that stay put because no queue takes them now: {unroutable}")]);
    }
    Ok(())
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| print_stderr(format_args!("warning: {warning}")));
}
