//! The commands about routing rules.

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use headrace_client::{Client, Migrate};
use serde_json::{Value, json};

use crate::args::examples;
use crate::config::{Config, ConfigFlag};
use crate::connection::NoArgs;
use crate::failure::{Failure, Outcome};
use crate::input::values::pair;
use crate::output::{Printer, say};

#[derive(Args)]
pub(crate) struct Explain {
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
pub(crate) struct Migration {
    /// Count the moves without making them
    #[arg(long)]
    dry_run: bool,
}

pub(crate) fn explain(args: Explain, out: Printer) -> Outcome {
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

pub(crate) fn config(command: ConfigCommand, out: Printer) -> Outcome {
    let ConfigCommand::Check { file, config, strict } = command;
    let Some(path) = file.or(config.path) else {
        return Err(Failure::new("no file to check").hint("run `headrace config check FILE`"));
    };
    let policy = Config::read(&path)?.policy;
    let (file, warnings) = (path.display().to_string(), policy.warnings());
    warn(warnings);
    if strict && !warnings.is_empty() {
        return Err(Failure::new(format!("{file} has warnings")));
    }
    out.line(json!({"file": file, "warnings": warnings}), format_args!("{file} is valid."))
}

pub(crate) async fn reload(_: NoArgs, client: &Client, out: Printer) -> Outcome {
    let warnings = client.reload().await?;
    warn(&warnings);
    let text = "The new rules are in force. `headrace migrate` applies them to queued jobs.";
    out.line(json!({"warnings": warnings}), text)
}

/// The moves, and how many jobs no queue takes.
pub(crate) async fn migrate_all(
    client: &Client,
    dry_run: bool,
) -> headrace_client::Result<(Vec<Value>, u64)> {
    let (mut moves, mut unroutable) = (BTreeMap::<_, u64>::new(), 0);
    let mut next = Some(0);
    while let Some(cursor) = next {
        let stretch = client.migrate(Migrate::default().dry_run(dry_run).cursor(cursor)).await?;
        for moved in stretch.moves {
            *moves.entry((moved.from, moved.to)).or_default() += moved.jobs;
        }
        unroutable += stretch.unroutable;
        next = stretch.next;
    }
    let rows = moves.iter().map(|((from, to), jobs)| json!({"from": from, "to": to, "jobs": jobs}));
    Ok((rows.collect(), unroutable))
}

pub(crate) async fn migrate(args: Migration, client: &Client, out: Printer) -> Outcome {
    let (moves, unroutable) = migrate_all(client, args.dry_run).await?;
    let moved: u64 = moves.iter().filter_map(|row| row["jobs"].as_u64()).sum();
    out.table(&["from", "to", "jobs"], moves)?;
    let verb = if args.dry_run { "that would move" } else { "moved" };
    out.note(format_args!("Jobs {verb}: {moved}."));
    if unroutable > 0 {
        warn(&[format!("jobs that stay put because no queue takes them now: {unroutable}")]);
    }
    Ok(())
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
}
