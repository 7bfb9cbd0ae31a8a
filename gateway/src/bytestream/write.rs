//! Receiving a blob.

use std::sync::Arc;

use futures_util::FutureExt;
use headrace_cas::proto::bytestream::WriteRequest;
use headrace_cas::{Error, blocking};
use tonic::{Status, Streaming};

use super::committed::SizeConvention;
use super::resource::UploadName;
use super::uploads::{IDLE_TIMEOUT, Partial};
use crate::compression::Decompressor;
use crate::service::Service;

/// Bazel sends 16 KiB at a time. Messages that have arrived go to the disk together, up to this.
const SEGMENT_BYTES: usize = 512 << 10;

/// Takes one Write stream, and gives its `committed_size`.
pub(super) async fn write(
    service: &Service,
    convention: SizeConvention,
    mut messages: Streaming<WriteRequest>,
) -> Result<i64, Status> {
    let first = receive(&mut messages).await?;
    let first = first.ok_or_else(|| Status::invalid_argument("the write has no message"))?;
    let name = UploadName::parse(&service.config, &first.resource_name)?;
    let early_reply = async || match convention.already_stored(name.blob) {
        Some(reply) if service.store.missing(&[name.blob.digest]).await?.is_empty() => {
            service.uploads.end(&name);
            Ok::<_, Error>(Some(reply))
        }
        _ => Ok(None),
    };
    if let Some(reply) = early_reply().await? {
        return Ok(reply);
    }
    let partial = service.uploads.join(&service.store, &name)?;
    let mut sink = Sink::new(partial.clone(), first.write_offset, name.blob.compressed)?;
    let mut source = Source::new(messages, first);
    loop {
        let Some(message) = source.next().await? else {
            return Ok(partial.resumable_bytes() as i64);
        };
        let turn = service.disk_turns.acquire().await;
        let Segment { data, finishes } = source.segment_from(message)?;
        let taken = blocking(move || sink.take(&data, finishes).map(|()| sink)).await;
        drop(turn);
        if finishes || taken.is_err() {
            service.uploads.end(&name);
        }
        if finishes && taken.is_ok() {
            service.store.share(&[name.blob.digest]).await?;
            return Ok(convention.finished(name.blob, source.offset));
        }
        // Another client may have stored the blob in the meantime.
        if !matches!(taken, Err(Error::Invalid(_)))
            && service.store.is_on_disk(name.blob.digest)
            && let Some(reply) = early_reply().await?
        {
            return Ok(reply);
        }
        sink = taken?;
    }
}

async fn receive(messages: &mut Streaming<WriteRequest>) -> Result<Option<WriteRequest>, Status> {
    let silent = |_| Err(Status::deadline_exceeded("the write has sent nothing for too long"));
    tokio::time::timeout(IDLE_TIMEOUT, messages.message()).await.unwrap_or_else(silent)
}

/// The data of consecutive messages.
#[derive(Default)]
struct Segment {
    data: Vec<u8>,
    finishes: bool,
}

/// A stream's messages, checked for continuity.
struct Source {
    messages: Streaming<WriteRequest>,
    resource_name: String,
    /// The `write_offset` that the next message must have.
    offset: i64,
    /// Received, and not yet part of a run.
    ahead: Option<Result<Option<WriteRequest>, Status>>,
}

impl Source {
    fn new(messages: Streaming<WriteRequest>, mut first: WriteRequest) -> Self {
        let resource_name = std::mem::take(&mut first.resource_name);
        Self { messages, resource_name, offset: first.write_offset, ahead: Some(Ok(Some(first))) }
    }

    /// `None` if the client closes the stream without finishing the write.
    async fn next(&mut self) -> Result<Option<WriteRequest>, Status> {
        match self.ahead.take() {
            Some(ahead) => ahead,
            None => receive(&mut self.messages).await,
        }
    }

    /// Joins to a message those that have arrived behind it.
    fn segment_from(&mut self, first: WriteRequest) -> Result<Segment, Status> {
        let mut segment = Segment::default();
        self.add(&mut segment, first)?;
        while !segment.finishes && segment.data.len() < SEGMENT_BYTES && self.ahead.is_none() {
            match self.messages.message().now_or_never() {
                Some(Ok(Some(message))) => self.add(&mut segment, message)?,
                // What came before a break is kept for the client to resume from.
                Some(end) => self.ahead = Some(end),
                None => break,
            }
        }
        Ok(segment)
    }

    fn add(&mut self, segment: &mut Segment, message: WriteRequest) -> Result<(), Status> {
        if !message.resource_name.is_empty() && message.resource_name != self.resource_name {
            return Err(Status::invalid_argument("the resource name changed during the write"));
        }
        if message.write_offset != self.offset {
            let (sent, expected) = (message.write_offset, self.offset);
            let fault = format!("write_offset is {sent} where {expected} must follow");
            return Err(Status::invalid_argument(fault));
        }
        self.offset += message.data.len() as i64;
        segment.finishes = message.finish_write;
        if segment.data.is_empty() {
            segment.data = message.data;
        } else {
            segment.data.extend_from_slice(&message.data);
        }
        Ok(())
    }
}

/// One stream's way into an upload.
struct Sink {
    partial: Arc<Partial>,
    /// Counts the blob's own bytes, also when they come compressed.
    offset: u64,
    decompressor: Option<Decompressor>,
}

impl Sink {
    fn new(partial: Arc<Partial>, write_offset: i64, compressed: bool) -> Result<Self, Error> {
        let written_bytes = partial.written_bytes();
        let offset = u64::try_from(write_offset).ok().filter(|offset| *offset <= written_bytes);
        let offset = offset.ok_or_else(|| {
            Error::Invalid(format!(
                "write_offset is {write_offset}, but this upload has {written_bytes} bytes"
            ))
        })?;
        Ok(Self { partial, offset, decompressor: compressed.then(Decompressor::new).transpose()? })
    }

    /// Blocks.
    fn take(&mut self, data: &[u8], finishes: bool) -> Result<(), Error> {
        let mut write = |piece: &[u8]| {
            self.partial.write_at(self.offset, piece)?;
            self.offset += piece.len() as u64;
            Ok(())
        };
        match &mut self.decompressor {
            Some(decompressor) => decompressor.decompress(data, write)?,
            None => write(data)?,
        }
        if finishes { self.partial.commit() } else { Ok(()) }
    }
}
