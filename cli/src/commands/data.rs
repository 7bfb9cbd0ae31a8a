//! The commands that work on an engine's data folder.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use headrace_engine::StorageError;
use headrace_engine::data::{self, Repair, Summary};
use serde_json::{Value, json};

use crate::args::examples;
use crate::data_folder::{check_restore, engine_folder_in};
use crate::error::{CliError, CliResult};
use crate::output::{Printer, Progress};

#[derive(Args)]
pub(crate) struct DataFlag {
    /// The engine's data folder
    #[arg(long, env = "HEADRACE_DATA", value_name = "DIR", default_value = "headrace-data")]
    data: PathBuf,
}

#[derive(Args)]
pub(crate) struct BackupArgs {
    /// The folder of the backup
    #[arg(value_name = "BACKUP")]
    backup: PathBuf,
    #[command(flatten)]
    folder: DataFlag,
}

#[derive(Subcommand)]
pub(crate) enum LogCommand {
    /// Read all that a start would read, and fail where it would
    #[command(after_help = examples!("log verify --data /var/lib/headrace/engine"))]
    Verify(DataFlag),
    /// Print the events in the log, without payloads
    #[command(after_help = examples!("log dump --data /var/lib/headrace/engine --json"))]
    Dump(DataFlag),
    /// Say what ending the log before its damage would drop; with --apply, do it
    #[command(after_help = examples!("log repair --data /var/lib/headrace/engine", "log repair --apply"))]
    Repair {
        #[command(flatten)]
        folder: DataFlag,
        /// Cut the log, after copying the files that change to a folder inside the data folder
        #[arg(long)]
        apply: bool,
    },
}

pub(crate) fn backup(args: BackupArgs, out: Printer) -> CliResult {
    let summary =
        Progress::during("Copying", out, || data::backup(&args.folder.data, &args.backup));
    out.record(describe(&args.backup, summary.map_err(point_to_engine_folder)?))
}

pub(crate) fn restore(args: BackupArgs, out: Printer) -> CliResult {
    check_restore(&args.backup, &args.folder.data)?;
    let summary =
        Progress::during("Copying", out, || data::restore(&args.backup, &args.folder.data))?;
    out.record(describe(&args.folder.data, summary))
}

pub(crate) fn log(command: LogCommand, out: Printer) -> CliResult {
    match command {
        LogCommand::Verify(DataFlag { data }) => {
            let summary = Progress::during("Reading", out, || data::verify(&data));
            out.record(describe(&data, summary.map_err(advise)?))
        }
        LogCommand::Dump(DataFlag { data }) => dump(&data, out),
        LogCommand::Repair { folder: DataFlag { data }, apply } => {
            let repair = if apply { data::repair(&data) } else { data::plan_repair(&data) };
            let Some(repair) = repair.map_err(advise)? else {
                let text = format_args!("{} is not damaged.", data.display());
                return out.line(json!({"damaged": false}), text);
            };
            report_repair(&repair, apply, out)
        }
    }
}

fn advise(error: StorageError) -> CliError {
    match error {
        StorageError::Locked { .. } => {
            CliError::from(error).hint("stop it, or work on a copy made by `headrace backup`")
        }
        _ => point_to_engine_folder(error),
    }
}

fn point_to_engine_folder(error: StorageError) -> CliError {
    let StorageError::NoData { path, .. } = &error else { return error.into() };
    match engine_folder_in(path) {
        Some(inner) => CliError::from(error).hint(format!("try --data {}", inner.display())),
        None => error.into(),
    }
}

fn describe(folder: &Path, summary: Summary) -> Value {
    let mut fields = json!({
        "folder": folder.to_string_lossy(),
        "last_batch": summary.last_batch,
        "snapshot_bytes": summary.snapshot_bytes,
        "log_batches": summary.log_batches,
        "log_bytes": summary.log_bytes,
        "torn_bytes": summary.torn_bytes,
    });
    if let Some((term, index)) = summary.last_entry {
        (fields["last_term"], fields["last_entry"]) = (term.into(), index.into());
    }
    fields
}

fn dump(folder: &Path, out: Printer) -> CliResult {
    let mut printed = Ok(());
    let print = |batch: data::Batch| {
        let (file, offset) = (batch.file.file_name().unwrap_or_default(), batch.offset);
        let (file, index) = (file.to_string_lossy(), batch.index);
        printed = batch.events.iter().try_for_each(|event| {
            let object = json!({"batch": index, "file": file, "offset": offset, "event": event});
            out.line(object, format_args!("{file}:{offset} batch {index} {event}"))
        });
        if printed.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    data::dump(folder, print).map_err(advise)?;
    printed
}

fn report_repair(repair: &Repair, applied: bool, out: Printer) -> CliResult {
    let originals = repair.originals.to_string_lossy();
    out.record(json!({
        "damaged": true,
        "file": repair.file.to_string_lossy(),
        "offset": repair.offset,
        "cause": repair.cause,
        "last_batch": repair.last_batch,
        "dropped_batches": repair.dropped_batches,
        "dropped_bytes": repair.dropped_bytes,
        "applied": applied,
        "originals": applied.then_some(&originals),
    }))?;
    if !applied {
        let (last, dropped) = (repair.last_batch, repair.dropped_batches);
        let cause = format!(
            "nothing was changed; a repair drops every batch after batch {last}, {dropped} or more"
        );
        let hint = format!("add --apply to do that; the files as they are now go to {originals}");
        return Err(CliError::new(cause).hint(hint));
    }
    out.note("Repaired. Restart the workers before the engine: lease tokens will be given again.");
    Ok(())
}
