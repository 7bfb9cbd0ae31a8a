//! One of the command's output streams, copied to one of ours.

use std::io::{self, ErrorKind};

use headrace_cas::Digest;
use headrace_cas::proto::bytestream::ReadRequest;
use headrace_cas::proto::reapi;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::gateway::{GatewayClient, Outage};
use super::inputs::FUNCTION;
use crate::error::{CliError, CliResult};

/// What a shell reports for a command that wrote to a closed pipe.
const PIPE_CLOSED: u8 = 141;

/// Dropping any of its futures loses no byte and repeats none.
pub(super) struct OutputForwarder<'a> {
    gateway: &'a GatewayClient,
    sink: Box<dyn AsyncWrite + Unpin>,
    written_bytes: u64,
}

impl<'a> OutputForwarder<'a> {
    pub(super) fn new(gateway: &'a GatewayClient, sink: Box<dyn AsyncWrite + Unpin>) -> Self {
        Self { gateway, sink, written_bytes: 0 }
    }

    /// Copies a running command's stream. Fails only if the sink does: whatever else goes wrong,
    /// the result still holds the output.
    pub(super) async fn follow(&mut self, name: &str) -> CliResult {
        self.copy(name).await.map(drop)
    }

    /// Copies what the result has beyond that, inline or as a blob.
    pub(super) async fn finish(&mut self, raw: &[u8], blob: Option<&reapi::Digest>) -> CliResult {
        self.write(raw.get(self.written_bytes as usize..).unwrap_or_default()).await?;
        if let Some(blob) = blob.map(|blob| Digest::from_proto(FUNCTION, blob)).transpose()?
            && blob.size_bytes() > self.written_bytes
        {
            self.copy(&blob.blob_name()).await?.map_err(|status| self.gateway.failure(status))?;
        }
        Ok(())
    }

    /// The outer failure is the sink's, and the inner one the gateway's.
    async fn copy(&mut self, name: &str) -> CliResult<Result<(), tonic::Status>> {
        let mut outage = Outage::default();
        loop {
            let (resource_name, read_offset) = (name.into(), self.written_bytes as i64);
            let request = ReadRequest { resource_name, read_offset, read_limit: 0 };
            let status = match self.gateway.bytes().read(request).await {
                Err(status) => status,
                Ok(mut chunks) => loop {
                    match chunks.get_mut().message().await {
                        Ok(Some(chunk)) => {
                            outage.end();
                            self.write(&chunk.data).await?;
                        }
                        Ok(None) => return Ok(Ok(())),
                        Err(status) => break status,
                    }
                },
            };
            if !outage.wait_to_retry(&status).await {
                return Ok(Err(status));
            }
        }
    }

    async fn write(&mut self, mut data: &[u8]) -> CliResult {
        while !data.is_empty() {
            let len = self.sink.write(data).await.map_err(unwritable)?;
            self.written_bytes += len as u64;
            data = &data[len..];
        }
        self.sink.flush().await.map_err(unwritable)
    }
}

fn unwritable(error: io::Error) -> CliError {
    match error.kind() {
        ErrorKind::BrokenPipe => CliError::exit(PIPE_CLOSED),
        _ => CliError::new(format!("cannot write the command's output: {error}")),
    }
}
