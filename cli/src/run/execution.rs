//! An operation, followed from its start to its response across restarts of the gateway.

use std::time::Duration;

use headrace_cas::proto::Message;
use headrace_cas::proto::longrunning::{CancelOperationRequest, Operation, operation};
use headrace_cas::proto::reapi::execution_stage::Value as Stage;
use headrace_cas::proto::reapi::{
    ExecuteOperationMetadata, ExecuteRequest, ExecuteResponse, WaitExecutionRequest,
};
use tokio::io::{stderr, stdout};
use tonic::{Status, Streaming};

use super::forward::OutputForwarder;
use super::gateway::{GatewayClient, Outage};
use crate::error::{CliError, CliResult};
use crate::output::{Printer, Progress, print_stderr};

const CANCEL_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Execution<'a> {
    gateway: &'a GatewayClient,
    out: Printer,
    /// The latest state. Its name is empty before the start.
    operation: Operation,
    updates: Option<Streaming<Operation>>,
}

impl<'a> Execution<'a> {
    pub(super) fn new(gateway: &'a GatewayClient, out: Printer) -> Self {
        Self { gateway, out, operation: Operation::default(), updates: None }
    }

    pub(super) fn name(&self) -> &str {
        &self.operation.name
    }

    /// Runs an action, and passes all of its output through.
    pub(super) async fn run(&mut self, request: &ExecuteRequest) -> CliResult<ExecuteResponse> {
        (self.operation, self.updates) = (Operation::default(), None);
        let queued = Progress::waiting("Waiting for an executor", self.out);
        while !self.operation.done && self.metadata()?.stage() != Stage::Executing {
            self.update(request).await?;
        }
        drop(queued);

        let mut errors = OutputForwarder::new(self.gateway, Box::new(stderr()));
        // With `--json`, standard output is for the summary alone.
        let mut output = match self.out.json {
            true => OutputForwarder::new(self.gateway, Box::new(stderr())),
            false => OutputForwarder::new(self.gateway, Box::new(stdout())),
        };
        let streams = self.metadata()?;
        let live = async {
            tokio::try_join!(
                output.follow(&streams.stdout_stream_name),
                errors.follow(&streams.stderr_stream_name)
            )
        };
        let response = tokio::select! {
            biased;
            response = self.response(request) => response?,
            Err(failure) = live => return Err(failure),
        };
        if let Some(result) = &response.result {
            output.finish(&result.stdout_raw, result.stdout_digest.as_ref()).await?;
            errors.finish(&result.stderr_raw, result.stderr_digest.as_ref()).await?;
        }
        Ok(response)
    }

    /// Cancels the operation, if one has begun and not ended.
    pub(super) async fn cancel(&self) {
        if self.name().is_empty() || self.operation.done {
            return;
        }
        let mut operations = self.gateway.operations();
        let call = operations.cancel_operation(CancelOperationRequest { name: self.name().into() });
        if !matches!(tokio::time::timeout(CANCEL_TIMEOUT, call).await, Ok(Ok(_))) {
            print_stderr(format_args!(
                "could not cancel {}; it ends once nobody waits",
                self.name()
            ));
        }
    }

    fn metadata(&self) -> CliResult<ExecuteOperationMetadata> {
        let packed = self.operation.metadata.as_ref().map(|any| &*any.value);
        Ok(Message::decode(packed.unwrap_or_default())?)
    }

    async fn response(&mut self, request: &ExecuteRequest) -> CliResult<ExecuteResponse> {
        while !self.operation.done {
            self.update(request).await?;
        }
        match &self.operation.result {
            Some(operation::Result::Response(any)) => Ok(Message::decode(&*any.value)?),
            _ => Err(CliError::new(format!("{} ended with no response", self.name()))),
        }
    }

    async fn update(&mut self, request: &ExecuteRequest) -> CliResult {
        let mut outage = Outage::default();
        loop {
            let status = match self.next(request).await {
                Ok(operation) => {
                    self.operation = operation;
                    return Ok(());
                }
                Err(status) => status,
            };
            let is_first_failure = !outage.has_begun();
            if !outage.wait_to_retry(&status).await {
                return Err(self.gateway.failure(status));
            }
            if is_first_failure {
                self.out
                    .note(format_args!("lost the gateway ({}); trying again", status.message()));
            }
        }
    }

    async fn next(&mut self, request: &ExecuteRequest) -> Result<Operation, Status> {
        let (mut client, name) = (self.gateway.execution(), self.name().to_owned());
        let mut updates = match self.updates.take() {
            Some(updates) => updates,
            None if name.is_empty() => client.execute(request.clone()).await?.into_inner(),
            None => client.wait_execution(WaitExecutionRequest { name }).await?.into_inner(),
        };
        let update = updates.message().await?;
        let update = update.ok_or_else(|| Status::unavailable("its stream ended early"))?;
        self.updates = Some(updates);
        Ok(update)
    }
}
