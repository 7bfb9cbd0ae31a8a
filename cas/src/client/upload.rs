//! Writing a blob through ByteStream, from where an earlier try broke off.

use std::time::Duration;

use futures_util::stream;
use tokio::sync::mpsc;

use super::MAX_BATCH_BYTES;
use super::remote::{Remote, ZSTD_LEVEL, resource_name};
use super::retry::{transfer_time, within};
use crate::proto::bytestream::byte_stream_client::ByteStreamClient;
use crate::proto::bytestream::{QueryWriteStatusRequest, WriteRequest};
use crate::{Digest, Error, Result, blocking};

/// The gateway holds about two of these for each open upload.
const CHUNK_BYTES: u64 = 256 << 10;

struct Upload<'a, R> {
    remote: &'a Remote,
    digest: Digest,
    name: String,
    compressed: bool,
    read: R,
}

impl Remote {
    /// Streams the chunks that `read(offset, len)` gives.
    pub(super) async fn write_streamed<F: Future<Output = Result<Vec<u8>>>>(
        &self,
        digest: Digest,
        read: impl Fn(u64, usize) -> F,
    ) -> Result<()> {
        let compressed = self.offers().await?.zstd_streams;
        // Every try at a large blob has the same name, and so finds what the others have sent.
        let is_large = digest.size_bytes() > MAX_BATCH_BYTES;
        let uuid = if is_large { self.uuid } else { fastrand::u128(..) };
        let name = format!("uploads/{uuid:032x}/{}", resource_name(digest, compressed));
        let upload = Upload { remote: self, digest, name, compressed, read };
        if is_large { upload.resume().await } else { upload.send_from(0).await }
    }
}

impl<F: Future<Output = Result<Vec<u8>>>, R: Fn(u64, usize) -> F> Upload<'_, R> {
    /// Opens one stream after another, for as long as each gets further than the last.
    async fn resume(&self) -> Result<()> {
        let mut next = self.progress().await?;
        while let Some(offset) = next {
            let cause = match self.send_from(offset).await {
                // The gateway has dropped the first part meanwhile, or that part was wrong.
                Err(Error::Invalid(_)) if offset > 0 => return self.send_from(0).await,
                Err(Error::Unavailable(cause)) => cause,
                outcome => return outcome,
            };
            next = match self.progress().await {
                Ok(next) if next.is_none_or(|next| next > offset) => next,
                _ => return Err(Error::Unavailable(cause)),
            };
            tracing::debug!(cause, offset = next, "resuming an upload");
        }
        Ok(())
    }

    /// A gateway that has the whole blob answers only once its bucket has it too. It gives up by
    /// itself on a bucket that makes no progress, and pings tell whether it is alive.
    fn patience(&self) -> Duration {
        self.remote.stall_timeout.saturating_add(transfer_time(self.digest.size_bytes()))
    }

    /// How much the gateway has, or `None` if it has stored the blob.
    async fn progress(&self) -> Result<Option<u64>> {
        let mut client = ByteStreamClient::new(self.remote.channel.clone());
        let request = QueryWriteStatusRequest { resource_name: self.name.clone() };
        let status = match within(self.patience(), client.query_write_status(request)).await? {
            Err(status) if status.code() == tonic::Code::NotFound => return Ok(Some(0)),
            reply => reply?.into_inner(),
        };
        let offset = u64::try_from(status.committed_size).unwrap_or(0);
        Ok((!status.complete).then(|| offset.min(self.digest.size_bytes() - 1)))
    }

    async fn send_from(&self, start: u64) -> Result<()> {
        let (sender, mut receiver) = mpsc::channel(2);
        let mut client = ByteStreamClient::new(self.remote.channel.clone());
        let mut reply =
            Box::pin(client.write(stream::poll_fn(move |task| receiver.poll_recv(task))));
        // The store answers early when it has the blob already.
        let (reply, end_offset) = tokio::select! {
            reply = &mut reply => (reply, None),
            sent = self.send_chunks(start, sender) => {
                let end_offset = sent?;
                (within(self.patience(), reply).await?, Some(end_offset))
            }
        };
        let (committed, digest) = (reply?.into_inner().committed_size, self.digest);
        let is_whole = match self.compressed {
            true => committed == -1 || Some(committed) == end_offset,
            false => committed == digest.size_bytes() as i64,
        };
        let partial = || Error::Unavailable(format!("{committed} bytes of {digest} arrived"));
        is_whole.then_some(()).ok_or_else(partial)
    }

    /// Gives the `write_offset` after the last message, which counts the bytes as they are sent.
    async fn send_chunks(&self, start: u64, sender: mpsc::Sender<WriteRequest>) -> Result<i64> {
        let (mut name, mut write_offset) = (self.name.clone(), start as i64);
        let size_bytes = self.digest.size_bytes();
        for offset in (start..size_bytes.max(1)).step_by(CHUNK_BYTES as usize) {
            let len = CHUNK_BYTES.min(size_bytes - offset);
            let mut data = (self.read)(offset, len as usize).await?;
            if self.compressed {
                // A frame for each chunk needs little memory at the other end.
                data = blocking(move || Ok(zstd::bulk::compress(&data, ZSTD_LEVEL)?)).await?;
            }
            let (resource_name, sent_bytes) = (std::mem::take(&mut name), data.len() as i64);
            let finish_write = offset + len == size_bytes;
            let request = WriteRequest { resource_name, write_offset, finish_write, data };
            write_offset += sent_bytes;
            if within(self.remote.stall_timeout, sender.send(request)).await?.is_err() {
                break;
            }
        }
        Ok(write_offset)
    }
}
