//! `run`: one command on an executor, with no build tool.

mod execution;
mod forward;
mod gateway;
mod inputs;
mod outputs;
mod paths;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use clap::Args;
use headrace_cas::proto::{self, Code, reapi};
use serde_json::json;

use crate::error::{CliError, CliResult, ExitReason};
use crate::input::pair;
use crate::output::Printer;
use crate::signals::StopSignals;
use execution::Execution;
use gateway::{GatewayClient, GatewayClientFlags};
use headrace_workflow::values::{HumanDuration, Priority};
use inputs::Inputs;

/// What a shell reports for a command that SIGINT ended.
const INTERRUPTED: u8 = 130;
/// The store may evict inputs between their upload and the start.
const MAX_UPLOADS: u32 = 3;

#[derive(Args)]
pub(crate) struct RunArgs {
    /// A file or folder beneath the current one, to send along; repeatable
    #[arg(long, value_name = "PATH")]
    input: Vec<PathBuf>,
    /// A file or folder that the command makes, to fetch to the same path here; repeatable
    #[arg(long, value_name = "PATH")]
    output: Vec<PathBuf>,
    /// An environment variable for the command, which inherits none; repeatable
    #[arg(long, value_name = "K=V", value_parser = pair)]
    env: Vec<(String, String)>,
    /// Something that the executor must offer; repeatable
    #[arg(long, value_name = "K=V", value_parser = pair)]
    property: Vec<(String, String)>,
    /// Kill the command after this long [default: the gateway's default_timeout]
    #[arg(long, value_name = "D")]
    timeout: Option<HumanDuration>,
    /// Lower runs first
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    priority: Option<Priority>,
    /// Reuse the result of an identical run that succeeded, and keep this one's
    #[arg(long)]
    cache: bool,
    /// The instance name, for routing and for a cache of its own
    #[arg(long, env = "HEADRACE_INSTANCE", value_name = "NAME")]
    instance: Option<String>,
    #[command(flatten)]
    gateway: GatewayClientFlags,
    /// The program and its arguments. No shell is involved, and it gets no standard input
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<String>,
}

pub(crate) async fn run(args: RunArgs, out: Printer) -> CliResult {
    let mut signals = StopSignals::listen()?;
    let gateway = args.gateway.connect()?;
    let mut execution = Execution::new(&gateway, out);
    let outcome = tokio::select! {
        outcome = run_action(&args, &gateway, &mut execution, out) => outcome,
        () = signals.next() => Err(CliError::exit(INTERRUPTED)),
    };
    tokio::select! {
        () = execution.cancel() => {}
        () = signals.next() => {}
    }
    outcome
}

async fn run_action(
    args: &RunArgs,
    gateway: &GatewayClient,
    execution: &mut Execution<'_>,
    out: Printer,
) -> CliResult {
    let sent = paths::outermost("--input", &args.input)?;
    let wanted = paths::outermost("--output", &args.output)?;
    wanted.iter().try_for_each(|path| outputs::check_destination(path))?;
    gateway.check().await?;
    let (mut inputs, root) = Inputs::scan(sent, out).await?;
    let request = args.request(&mut inputs, root, &wanted);

    let mut uploads = 0;
    let response = loop {
        inputs.upload(&gateway.cas, out).await?;
        uploads += 1;
        let response = execution.run(&request).await?;
        let lacks_inputs = response.status.as_ref().is_some_and(|status| {
            status.code == Code::FailedPrecondition as i32 && !status.details.is_empty()
        });
        if !lacks_inputs || uploads == MAX_UPLOADS {
            break response;
        }
    };
    if let Some(status) = response.status.filter(|status| status.code != Code::Ok as i32) {
        return Err(gateway.failure(tonic::Status::new(status.code.into(), status.message)));
    }
    let result = response.result.ok_or_else(|| CliError::new("the gateway sent no result"))?;
    let fetched = outputs::fetch(&gateway.cas, &wanted, &result, out).await?;
    if out.json {
        let summary = json!({
            "operation": execution.name(),
            "exit_code": result.exit_code,
            "cached": response.cached_result,
            "worker": result.execution_metadata.map(|metadata| metadata.worker),
            "outputs": fetched,
        });
        // A reader that has gone must not turn the command's failure into a success.
        out.record(summary).or_else(|it| it.is(ExitReason::PipeClosed).then_some(()).ok_or(it))?;
    }
    match (result.exit_code, wanted.iter().find(|path| !fetched.contains(path))) {
        (0, None) => Ok(()),
        (0, Some(path)) => Err(CliError::new(format!("the command did not make --output {path}"))),
        (code, _) => Err(CliError::exit(code.try_into().unwrap_or(u8::MAX))),
    }
}

impl RunArgs {
    /// Adds the command and its action to `inputs`. The API wants every list sorted.
    fn request(
        &self,
        inputs: &mut Inputs,
        root: reapi::Digest,
        outputs: &[String],
    ) -> reapi::ExecuteRequest {
        let variables = BTreeMap::from_iter(self.env.clone()).into_iter();
        let variables =
            variables.map(|(name, value)| reapi::command::EnvironmentVariable { name, value });
        let properties = BTreeSet::from_iter(self.property.clone()).into_iter();
        let properties = properties.map(|(name, value)| reapi::platform::Property { name, value });
        let command = reapi::Command {
            arguments: self.command.clone(),
            environment_variables: variables.collect(),
            output_paths: outputs.to_vec(),
            output_directory_format: reapi::command::OutputDirectoryFormat::TreeAndDirectory.into(),
            ..Default::default()
        };
        let action = reapi::Action {
            command_digest: Some(inputs.add_message(&command)),
            input_root_digest: Some(root),
            timeout: self.timeout.map(|timeout| proto::duration(timeout.0)),
            do_not_cache: !self.cache,
            platform: Some(reapi::Platform { properties: properties.collect() }),
            ..Default::default()
        };
        reapi::ExecuteRequest {
            instance_name: self.instance.clone().unwrap_or_default(),
            skip_cache_lookup: !self.cache,
            action_digest: Some(inputs.add_message(&action)),
            execution_policy: self.priority.map(|it| reapi::ExecutionPolicy { priority: it.0 }),
            digest_function: inputs::FUNCTION.to_proto(),
            ..Default::default()
        }
    }
}
