//! An operation's stdout or stderr: live while the command runs, then the rest from its result.

use std::ops::Range;

use futures_util::{StreamExt, future, stream};
use headrace_cas::Digest;
use headrace_cas::job::{ActionJob, LiveReader, Stream};
use headrace_cas::proto::bytestream::ReadResponse;
use tonic::Status;

use super::follow::Follower;
use super::{OperationName, Requester};
use crate::bytestream::read_blob;
use crate::service::{Replies, Service};

pub(crate) async fn read_output(
    service: Service,
    requester: Requester,
    name: OperationName,
    stream: Stream,
    range: Range<u64>,
) -> Result<Replies<ReadResponse>, Status> {
    let follower = Follower::attach(service, requester, name).await?;
    let output = Output { follower, stream, range, live: None, rest: None };
    Ok(stream::try_unfold(output, Output::next).boxed())
}

struct Output {
    follower: Follower,
    stream: Stream,
    /// What is still to be sent.
    range: Range<u64>,
    /// With the id of the job that it reads, which changes if a twin is cancelled.
    live: Option<(String, LiveReader)>,
    rest: Option<Replies<ReadResponse>>,
}

impl Output {
    async fn next(mut self) -> Result<Option<(ReadResponse, Self)>, Status> {
        while !self.range.is_empty() {
            if let Some(rest) = &mut self.rest {
                return Ok(rest.next().await.transpose()?.map(|chunk| (chunk, self)));
            }
            if self.follower.job.state.is_final() {
                self.rest = Some(rest(&self.follower, self.stream, self.range.clone()).await?);
            } else if let Some(mut data) = self.next_live().await? {
                data.truncate((self.range.end - self.range.start).try_into().unwrap_or(usize::MAX));
                self.range.start += data.len() as u64;
                return Ok(Some((ReadResponse { data }, self)));
            }
        }
        Ok(None)
    }

    /// The next piece, or `None` after waiting for the job to change.
    async fn next_live(&mut self) -> Result<Option<Vec<u8>>, Status> {
        let id = &self.follower.job.spec.id;
        let reader = match &mut self.live {
            Some((followed, reader)) if followed == id => reader,
            live => {
                let cas = self.follower.service.cas.clone();
                let reader = LiveReader::follow(cas, id, self.stream, self.range.start).await?;
                &mut live.insert((id.clone(), reader)).1
            }
        };
        // Live output may be evicted like any blob. The result has all of it in any case.
        if let Ok(Some(piece)) = reader.next().await {
            return Ok(Some(piece.into()));
        }
        if reader.catch_up(&self.follower.job.progress).await.is_ok()
            && let Ok(Some(piece)) = reader.next().await
        {
            return Ok(Some(piece.into()));
        }
        self.follower.await_change(self.follower.next_update_at()).await?;
        Ok(None)
    }
}

async fn rest(
    follower: &Follower,
    stream: Stream,
    range: Range<u64>,
) -> Result<Replies<ReadResponse>, Status> {
    let Follower { service, name, job, .. } = follower;
    let result = service.response(name, job).await.result.unwrap_or_default();
    let (raw, digest) = match stream {
        Stream::Stdout => (result.stdout_raw, result.stdout_digest),
        Stream::Stderr => (result.stderr_raw, result.stderr_digest),
    };
    if let Some(digest) = digest {
        let function = ActionJob::decode(&job.spec.payload)?.action.function();
        let digest = Digest::from_proto(function, &digest)?;
        let memory = &service.own_connection.memory;
        return Ok(read_blob(&service.store, memory, digest, range, false).await?.into_inner());
    }
    let [start, end] = [range.start, range.end].map(|at| at.min(raw.len() as u64) as usize);
    let chunk = (start < end).then(|| ReadResponse { data: raw[start..end].to_vec() });
    Ok(stream::iter(chunk).then(future::ok).boxed())
}
