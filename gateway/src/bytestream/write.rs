//! Receiving a blob.

use std::sync::Arc;

use futures_util::FutureExt;
use headrace_cas::proto::bytestream::WriteRequest;
use headrace_cas::{Error, blocking};
use tonic::{Status, Streaming};

use super::committed::SizeConvention;
use super::resource::{BlobName, UploadName};
use super::sink::Sink;
use super::uploads::IDLE_TIMEOUT;
use crate::memory::{Connection, Reservation};
use crate::service::Service;

/// Bazel sends 16 KiB at a time. Messages that have arrived go to the disk together, up to this.
const SEGMENT_BYTES: usize = 512 << 10;
/// A blob up to this size that comes in one message is stored in one step. A larger one is worth
/// the look at whether the store has it.
const SMALL_BYTES: u64 = 64 << 10;

/// Takes one Write stream, and gives its `committed_size`.
pub(super) async fn write(
    service: &Service,
    connection: &Connection,
    convention: impl FnOnce() -> SizeConvention,
    mut messages: Streaming<WriteRequest>,
) -> Result<i64, Status> {
    let first = receive(&mut messages).await?;
    let first = first.ok_or_else(|| Status::invalid_argument("the write has no message"))?;
    let name = UploadName::parse(&service.config, &first.resource_name)?;
    // The conventions differ only for compressed writes.
    let convention = name.blob.compressed.then(convention).unwrap_or(SizeConvention::Specification);
    if first.finish_write && first.write_offset == 0 && name.blob.digest.size_bytes() <= SMALL_BYTES
    {
        let end_offset = first.data.len() as i64;
        drop(messages);
        write_small(service, connection, name.blob, first.data).await?;
        return Ok(convention.finished(name.blob, end_offset));
    }
    let source = Source::new(messages, first, connection.memory.charge(0));
    // Boxed, so that the many small writes do not each carry its state.
    Box::pin(write_in_segments(service, connection, convention, name, source)).await
}

async fn write_small(
    service: &Service,
    connection: &Connection,
    blob: BlobName,
    data: Vec<u8>,
) -> Result<(), Error> {
    let buffers = connection.memory.charge(2 * data.len() as u64);
    let stored = service.small_writes.put(&service.store, blob, data).await;
    stored.inspect_err(|error| service.activity.room.note(error))?;
    drop(buffers);
    service.store.share(&[blob.digest]).await
}

async fn write_in_segments(
    service: &Service,
    connection: &Connection,
    convention: SizeConvention,
    name: UploadName,
    mut source: Source,
) -> Result<i64, Status> {
    let (blob, memory) = (name.blob, &connection.memory);
    let early_reply = async || match convention.already_stored(blob) {
        Some(reply) if service.store.missing(&[blob.digest]).await?.is_empty() => {
            service.uploads.end(&name);
            Ok::<_, Error>(Some(reply))
        }
        _ => Ok(None),
    };
    source.window = (blob.digest.size_bytes() > SMALL_BYTES).then(|| connection.charge_window());
    if let Some(reply) = early_reply().await? {
        return Ok(reply);
    }
    let partial = service.uploads.join(&service.store, &name)?;
    let mut sink = Sink::new(partial.clone(), source.offset, blob, memory, &service.spool_folder)?;
    loop {
        // What came before a break is kept for the client to resume from.
        let message = source.next().await;
        let mut turn = service.disk_turns.acquire().await;
        let (Segment { data, finishes }, end) = match message {
            Ok(Some(message)) => (source.segment_from(message)?, None),
            end => (Segment::default(), Some(end)),
        };
        let end_offset = source.offset;
        let taken = if finishes || end.is_some() {
            // Its memory must not be held through the waits for a context and for the bucket.
            drop(source);
            let mut _context = None;
            // Nothing more will arrive, so waiting fills no window.
            if let Some(bytes) = sink.bytes_to_end(&data) {
                drop(turn);
                _context = Some(memory.reserve(bytes.min(blob.digest.size_bytes())).await);
                turn = service.disk_turns.acquire().await;
            }
            blocking(move || sink.end(&data, finishes).map(|()| None)).await
        } else {
            blocking(move || sink.take(&data).map(|()| sink)).await.map(|sink| Some((sink, source)))
        };
        drop(turn);
        if finishes || taken.is_err() {
            service.uploads.end(&name);
        }
        if finishes && taken.is_ok() {
            service.store.share(&[blob.digest]).await?;
            return Ok(convention.finished(blob, end_offset));
        }
        // Another client may have stored the blob in the meantime.
        if !matches!(taken, Err(Error::Invalid(_)))
            && service.store.is_on_disk(blob.digest)
            && let Some(reply) = early_reply().await?
        {
            return Ok(reply);
        }
        match taken.inspect_err(|error| service.activity.room.note(error))? {
            Some(open) => (sink, source) = open,
            None => return end.transpose().map(|_| partial.resumable_bytes() as i64),
        }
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
    /// For the largest message, as it came and decoded.
    buffers: Reservation,
    window: Option<Arc<Reservation>>,
}

impl Source {
    fn new(
        messages: Streaming<WriteRequest>,
        mut first: WriteRequest,
        buffers: Reservation,
    ) -> Self {
        let (resource_name, offset) =
            (std::mem::take(&mut first.resource_name), first.write_offset);
        buffers.grow_to(2 * first.data.len() as u64);
        Self {
            messages,
            resource_name,
            offset,
            ahead: Some(Ok(Some(first))),
            buffers,
            window: None,
        }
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
        self.buffers.grow_to(2 * message.data.len() as u64);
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
