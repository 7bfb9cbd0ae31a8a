//! The output of a running command, as a chain of blobs whose newest chunk is the job's progress.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::proto::{Message, reapi};
use crate::{Cas, Digest, DigestFunction, Error, Result};

/// How long after a command's start, and how often from then on, an executor looks for followers.
pub const LIVE_INTERVAL: Duration = Duration::from_millis(500);
/// A follower on another gateway is found only through the bucket, whose requests cost money. The
/// pause before each such look doubles, from the first of these to the second.
const BUCKET_PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(16)];
/// Output past this reaches a follower only when the command ends.
const MAX_LIVE_BYTES: u64 = 64 << 20;
const MAX_CHUNK_BYTES: usize = 256 << 10;
const FUNCTION: DigestFunction = DigestFunction::Sha256;

/// One of a command's two output streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// Standard output.
    Stdout,
    /// Standard error.
    Stderr,
}

#[derive(Message)]
struct OutputChunk {
    #[prost(message, optional, tag = "1")]
    previous: Option<reapi::Digest>,
    #[prost(uint64, tag = "2")]
    offset: u64,
    #[prost(bytes = "bytes", tag = "3")]
    data: Bytes,
}

#[derive(Message)]
struct Progress {
    #[prost(message, optional, tag = "1")]
    stdout: Option<reapi::Digest>,
    #[prost(message, optional, tag = "2")]
    stderr: Option<reapi::Digest>,
}

impl Progress {
    fn newest(&mut self, stream: Stream) -> &mut Option<reapi::Digest> {
        match stream {
            Stream::Stdout => &mut self.stdout,
            Stream::Stderr => &mut self.stderr,
        }
    }
}

fn marker(job_id: &str) -> (Digest, Bytes) {
    let data = format!("headrace: follow {job_id}");
    (Digest::of(FUNCTION, data.as_bytes()), data.into())
}

/// The executor's end of one attempt's live output. Its errors need not fail the action.
#[derive(Debug)]
pub struct LiveOutput {
    cas: Cas,
    job_id: String,
    followed: bool,
    asked_bucket_at: Instant,
    bucket_pause: Duration,
    progress: Progress,
    sent_bytes: [u64; 2],
}

impl LiveOutput {
    /// Sends nothing by itself.
    pub fn new(cas: Cas, job_id: impl Into<String>) -> Self {
        Self {
            cas,
            job_id: job_id.into(),
            followed: false,
            asked_bucket_at: Instant::now(),
            bucket_pause: BUCKET_PAUSES[0],
            progress: Progress::default(),
            sent_bytes: [0; 2],
        }
    }

    /// Whether a client has asked for this job's output. One that asked another gateway may be
    /// noticed up to 16 seconds late.
    pub async fn is_followed(&mut self) -> Result<bool> {
        if self.followed {
            return Ok(true);
        }
        let marker = marker(&self.job_id).0;
        self.followed = if self.asked_bucket_at.elapsed() < self.bucket_pause {
            self.cas.is_on_disk(marker).await?
        } else {
            self.asked_bucket_at = Instant::now();
            self.bucket_pause = BUCKET_PAUSES[1].min(2 * self.bucket_pause);
            self.cas.missing(&[marker]).await?.is_empty()
        };
        Ok(self.followed)
    }

    /// The offset at which the next [`append`](Self::append) continues a stream.
    pub fn sent_bytes(&self, stream: Stream) -> u64 {
        self.sent_bytes[stream as usize]
    }

    /// Adds the next bytes of a stream. Past 64 MiB it only counts them.
    pub async fn append(&mut self, stream: Stream, data: &[u8]) -> Result<()> {
        for piece in data.chunks(MAX_CHUNK_BYTES) {
            let offset = self.sent_bytes(stream);
            if offset < MAX_LIVE_BYTES {
                let previous = self.progress.newest(stream).clone();
                let data = Bytes::copy_from_slice(piece);
                let chunk = OutputChunk { previous, offset, data }.encode_to_vec();
                let digest = Digest::of(FUNCTION, &chunk);
                self.cas.write(vec![(digest, chunk.into())]).await?;
                *self.progress.newest(stream) = Some(digest.to_proto());
            }
            self.sent_bytes[stream as usize] += piece.len() as u64;
        }
        Ok(())
    }

    /// What a renewal's `progress` must say for followers to see the output so far.
    pub fn progress(&self) -> Bytes {
        self.progress.encode_to_vec().into()
    }
}

/// The gateway's end of one live stream.
#[derive(Debug)]
pub struct LiveReader {
    cas: Cas,
    stream: Stream,
    offset: u64,
    /// Chunks still to be read, newest first.
    unread: Vec<Digest>,
}

impl LiveReader {
    /// Asks the job's executor for its output, to be read from `offset` on.
    pub async fn follow(cas: Cas, job_id: &str, stream: Stream, offset: u64) -> Result<Self> {
        cas.write(vec![marker(job_id)]).await?;
        Ok(Self { cas, stream, offset, unread: Vec::new() })
    }

    /// Finds the output that a job's `progress` adds to what was read.
    pub async fn catch_up(&mut self, progress: &[u8]) -> Result<()> {
        let mut progress = Progress::decode(progress)
            .map_err(|cause| Error::Invalid(format!("the job's progress is no output: {cause}")))?;
        let mut unread = Vec::new();
        let mut next = progress.newest(self.stream).take();
        while let Some(digest) = next {
            let digest = Digest::from_proto(FUNCTION, &digest)?;
            let chunk: OutputChunk = self.cas.read_message(digest).await?;
            unread.push(digest);
            next = chunk.previous.filter(|_| chunk.offset > self.offset);
        }
        self.unread = unread;
        Ok(())
    }

    /// The next piece of what [`catch_up`](Self::catch_up) found.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(digest) = self.unread.pop() {
            let chunk: OutputChunk = self.cas.read_message(digest).await?;
            if let Some(skip) = self.offset.checked_sub(chunk.offset)
                && skip < chunk.data.len() as u64
            {
                let piece = chunk.data.slice(skip as usize..);
                self.offset += piece.len() as u64;
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use headrace_fixtures::{Fixtures, Protobuf};

    use super::*;

    #[test]
    fn every_field_keeps_its_format() {
        let fixtures = Fixtures::of(env!("CARGO_MANIFEST_DIR"));
        fixtures.check("output-chunk", &Protobuf::<OutputChunk>::default());
        fixtures.check("progress", &Protobuf::<Progress>::default());
    }
}
