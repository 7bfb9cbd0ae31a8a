//! Reaching the gateway.

use std::time::Duration;

use clap::Args;
use headrace_cas::channel::{self, Channel};
use headrace_cas::proto::bytestream::byte_stream_client::ByteStreamClient;
use headrace_cas::proto::longrunning::operations_client::OperationsClient;
use headrace_cas::proto::reapi::GetCapabilitiesRequest;
use headrace_cas::proto::reapi::capabilities_client::CapabilitiesClient;
use headrace_cas::proto::reapi::execution_client::ExecutionClient;
use headrace_cas::{Cas, MAX_MESSAGE_BYTES, RetryPolicy};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use crate::credentials::{CertificateFlags, CredentialFlags};
use crate::error::{CliError, CliResult};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_OUTAGE: Duration = Duration::from_secs(120);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

#[derive(Args)]
pub(super) struct GatewayClientFlags {
    /// The gateway's address; grpcs://ADDR for TLS
    #[arg(long, env = "HEADRACE_GRPC", value_name = "ADDR", default_value = "127.0.0.1:8980")]
    grpc: String,
    #[command(flatten)]
    credentials: CredentialFlags,
    #[command(flatten)]
    certificate: CertificateFlags,
}

pub(super) struct GatewayClient {
    pub(super) cas: Cas,
    channel: Channel,
    address: String,
}

impl GatewayClientFlags {
    pub(super) fn connect(&self) -> CliResult<GatewayClient> {
        // With its pauses of 2 s, a transfer waits out an outage as long as an operation does.
        let retry = RetryPolicy::new(ANSWER_TIMEOUT, 60);
        let credentials = self.certificate.add_to(self.credentials.load()?)?;
        let cas = Cas::connect_as(&self.grpc, credentials.clone(), retry)?;
        let channel = channel::open(&self.grpc, credentials, ANSWER_TIMEOUT)?;
        Ok(GatewayClient { cas, channel, address: self.grpc.clone() })
    }
}

impl GatewayClient {
    /// Fails at once if nothing answers, so that a wrong address is not taken for an outage.
    pub(super) async fn check(&self) -> CliResult {
        let mut client = CapabilitiesClient::new(self.channel.clone());
        let call = client.get_capabilities(GetCapabilitiesRequest::default());
        let reply = timeout(ANSWER_TIMEOUT, call).await;
        let reply = reply.unwrap_or_else(|_| Err(Status::unavailable("it does not answer")));
        reply.map(drop).map_err(|status| self.failure(status))
    }

    pub(super) fn execution(&self) -> ExecutionClient<Channel> {
        ExecutionClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub(super) fn operations(&self) -> OperationsClient<Channel> {
        OperationsClient::new(self.channel.clone())
    }

    pub(super) fn bytes(&self) -> ByteStreamClient<Channel> {
        ByteStreamClient::new(self.channel.clone())
    }

    pub(super) fn failure(&self, status: Status) -> CliError {
        let cause = status.message();
        let hint = match status.code() {
            _ if is_outage(&status) => {
                let first: &dyn std::error::Error = &status;
                let root = std::iter::successors(first.source(), |&it| it.source()).last();
                let cause = root.map_or(cause.into(), ToString::to_string);
                return CliError::new(format!("no gateway serves {}: {cause}", self.address)).hint(
                    "start one with `headrace up`, or give its address in --grpc or HEADRACE_GRPC",
                );
            }
            Code::DeadlineExceeded => "allow it more time with --timeout",
            Code::Unauthenticated => "give a token in --token-file or HEADRACE_TOKEN",
            _ => return CliError::new(cause),
        };
        CliError::new(cause).hint(hint)
    }
}

/// A status that has a source was made here, from a broken connection.
fn is_outage(status: &Status) -> bool {
    status.code() == Code::Unavailable || std::error::Error::source(status).is_some()
}

/// A time in which the gateway does not serve.
#[derive(Default)]
pub(super) struct Outage {
    since: Option<Instant>,
}

impl Outage {
    /// Pauses and says yes if a call that failed like this should be made again.
    pub(super) async fn wait_to_retry(&mut self, status: &Status) -> bool {
        let since = self.since.get_or_insert_with(Instant::now);
        let should_retry = is_outage(status) && since.elapsed() < MAX_OUTAGE;
        if should_retry {
            sleep(RETRY_PAUSE).await;
        }
        should_retry
    }

    pub(super) fn has_begun(&self) -> bool {
        self.since.is_some()
    }

    pub(super) fn end(&mut self) {
        self.since = None;
    }
}
