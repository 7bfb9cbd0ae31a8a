//! Reading a blob through ByteStream, from where an earlier try broke off.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use tonic::{Code, Status};
use zstd::stream::raw::{Decoder, InBuffer, Operation, OutBuffer};

use super::remote::{Remote, damaged, resource_name};
use super::retry::{transfer_time, within};
use crate::proto::bytestream::ReadRequest;
use crate::proto::bytestream::byte_stream_client::ByteStreamClient;
use crate::{Digest, Error, Hasher, Result, blocking};

const PIECE_BYTES: usize = 256 << 10;

/// What has arrived of a blob. Its methods block.
struct Received {
    digest: Digest,
    hasher: Hasher,
    len_bytes: u64,
    /// Where it goes, if not into `data`.
    file: Option<Arc<File>>,
    data: Vec<u8>,
}

impl Received {
    fn new(digest: Digest, file: Option<Arc<File>>) -> Self {
        let hasher = Hasher::new(digest.function());
        Self { digest, hasher, len_bytes: 0, file, data: Vec::new() }
    }

    /// Takes over what an earlier try left in the file, as far as that can be read.
    fn in_file(digest: Digest, file: Arc<File>) -> Self {
        let mut received = Self::new(digest, Some(file.clone()));
        let mut piece = vec![0; PIECE_BYTES];
        while let Ok(len @ 1..) = file.read_at(&mut piece, received.len_bytes)
            && received.len_bytes + len as u64 <= digest.size_bytes()
        {
            received.hasher.update(&piece[..len]);
            received.len_bytes += len as u64;
        }
        received
    }

    fn append(&mut self, data: &[u8]) -> Result<()> {
        if self.len_bytes + data.len() as u64 > self.digest.size_bytes() {
            return Err(damaged(Error::Invalid(format!("{} is too long", self.digest))));
        }
        match &self.file {
            Some(file) => file.write_all_at(data, self.len_bytes)?,
            None => self.data.extend_from_slice(data),
        }
        self.hasher.update(data);
        self.len_bytes += data.len() as u64;
        Ok(())
    }

    fn expand(&mut self, decoder: &mut Decoder<'_>, data: &[u8]) -> Result<()> {
        let (mut input, mut piece) = (InBuffer::around(data), Vec::with_capacity(PIECE_BYTES));
        loop {
            piece.clear();
            let ran = decoder.run(&mut input, &mut OutBuffer::around(&mut piece));
            ran.map_err(|cause| damaged(Error::Invalid(cause.to_string())))?;
            self.append(&piece)?;
            if input.pos() == data.len() && piece.len() < piece.capacity() {
                return Ok(());
            }
        }
    }

    fn check(&self) -> Result<()> {
        self.digest.expect(self.hasher.finish()).map_err(damaged)
    }
}

impl Remote {
    pub(super) async fn read_streamed(&self, digest: Digest) -> Result<Bytes> {
        let received = self.receive(Received::new(digest, None)).await?;
        received.check().map(|()| received.data.into())
    }

    pub(super) async fn download_streamed(&self, digest: Digest, file: Arc<File>) -> Result<()> {
        let target = file.clone();
        let found = blocking(move || Ok(Received::in_file(digest, target))).await?;
        let was_begun = found.len_bytes > 0;
        match self.receive(found).await?.check() {
            // The fault may lie in what the file held.
            Err(_) if was_begun => self.receive(Received::new(digest, Some(file))).await?.check(),
            checked => checked,
        }
    }

    /// Opens one stream after another, for as long as each brings something.
    async fn receive(&self, mut received: Received) -> Result<Received> {
        loop {
            let before = received.len_bytes;
            let outcome;
            (received, outcome) = self.receive_stream(received).await?;
            match outcome {
                Err(Error::Unavailable(cause)) if received.len_bytes > before => {
                    tracing::debug!(cause, offset = received.len_bytes, "resuming a download");
                }
                outcome => return outcome.map(|()| received),
            }
        }
    }

    /// The inner error is the stream's, after which what has arrived is still good.
    async fn receive_stream(&self, mut received: Received) -> Result<(Received, Result<()>)> {
        let (digest, compressed) = (received.digest, self.offers().await?.zstd_streams);
        let request = ReadRequest {
            resource_name: resource_name(digest, compressed),
            read_offset: received.len_bytes as i64,
            read_limit: 0,
        };
        let mut client = ByteStreamClient::new(self.channel.clone());
        // A gateway fetches the whole blob from its bucket before it sends a byte.
        let patience = self.stall_timeout.saturating_add(transfer_time(digest.size_bytes()));
        let reply = within(patience, client.read(request)).await?;
        let mut chunks = reply.map_err(|status| read_error(digest, status))?.into_inner();
        let mut decoder = compressed.then(Decoder::new).transpose()?;
        loop {
            let message = within(self.stall_timeout, chunks.message()).await;
            let data = match message.and_then(|it| it.map_err(|it| read_error(digest, it))) {
                Ok(Some(chunk)) => chunk.data,
                end => return Ok((received, end.map(drop))),
            };
            (received, decoder) = blocking(move || {
                match &mut decoder {
                    Some(decoder) => received.expand(decoder, &data)?,
                    None => received.append(&data)?,
                }
                Ok((received, decoder))
            })
            .await?;
        }
    }
}

fn read_error(digest: Digest, status: Status) -> Error {
    if status.code() == Code::NotFound { Error::Missing(vec![digest]) } else { status.into() }
}
