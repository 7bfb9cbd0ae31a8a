//! Counting a call's messages, which tonic would otherwise take in and queue without a limit.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, future, stream};
use headrace_cas::proto::update_entry_bytes;
use headrace_cas::{MAX_BATCH_BYTES, MAX_MESSAGE_BYTES, blocking};
use http_body::{Body as HttpBody, Frame};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use tokio::sync::Semaphore;
use tokio_util::sync::PollSemaphore;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{Service, http};

use super::{Connection, Holding, Memory, Reservation, Spool, SpoolFolder};

/// The services whose requests may be large. Each of their calls has one.
const METERED_SERVICES: [&str; 2] = [
    "/build.bazel.remote.execution.v2.ContentAddressableStorage/",
    "/build.bazel.remote.execution.v2.ActionCache/",
];
/// A flag and a length stand before each message.
const PREFIX_BYTES: usize = 5;
/// A smaller message takes no more than the state of its call does.
pub(crate) const MIN_METERED_BYTES: usize = 16 << 10;
/// A message exists as it came, decoded, and again as its reply.
const COPIES: u64 = 4;
/// One can be prepared while the other is sent.
const UNSENT_FRAMES: usize = 2;

/// Stands before the services. A large request reaches them with an `Arc<Reservation>` among its
/// extensions, and one that they put among a response's is kept until the response has been sent.
#[derive(Clone)]
pub(crate) struct MemoryService<S> {
    pub(crate) spool_folder: SpoolFolder,
    pub(crate) inner: S,
}

impl<S> Service<http::Request<Body>> for MemoryService<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>, Error = Infallible>,
    S: Clone + Send + 'static,
    S::Future: Send,
{
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut call: http::Request<Body>) -> Self::Future {
        let Some(memory) = call.extensions().get::<Connection>().map(|it| it.memory.clone()) else {
            return Box::pin(self.inner.call(call));
        };
        if !METERED_SERVICES.iter().any(|service| call.uri().path().starts_with(service)) {
            let response = self.inner.call(call);
            return Box::pin(async { Ok(meter(response.await?, memory, None)) });
        }
        let Self { spool_folder, mut inner } = self.clone();
        Box::pin(async move {
            let reservation = match admit(&mut call, &memory, spool_folder).await {
                Ok(reservation) => reservation.map(Arc::new),
                Err(status) => return Ok(status.into_http()),
            };
            if let Some(reservation) = &reservation {
                call.extensions_mut().insert(reservation.clone());
            }
            future::poll_fn(|cx| inner.poll_ready(cx)).await?;
            Ok(meter(inner.call(call).await?, memory, reservation))
        })
    }
}

/// Reads the length of the request, and finds the memory for a large one.
async fn admit(
    call: &mut http::Request<Body>,
    memory: &Memory,
    spool_folder: SpoolFolder,
) -> Result<Option<Reservation>, Status> {
    let mut body = std::mem::take(call.body_mut());
    let mut start = Bytes::new();
    while start.len() < PREFIX_BYTES
        && let Some(data) = next_data(&mut body).await?
    {
        start = if start.is_empty() { data } else { [start, data].concat().into() };
    }
    let len = start
        .first_chunk()
        .map_or(0, |&[_, len @ ..]: &[u8; PREFIX_BYTES]| u32::from_be_bytes(len) as usize);
    let mut reservation = None;
    // tonic refuses what is too long.
    if (MIN_METERED_BYTES..=MAX_MESSAGE_BYTES).contains(&len) {
        let reads_blobs = call.uri().path().ends_with("/BatchReadBlobs");
        let bytes = COPIES * (len as u64 + if reads_blobs { MAX_BATCH_BYTES } else { 0 });
        reservation = memory.try_reserve(bytes);
        if reservation.is_none() {
            let spool = spool(start, &mut body, PREFIX_BYTES + len, spool_folder).await?;
            reservation = Some(memory.reserve(bytes).await);
            start = blocking(move || {
                let mut whole = Vec::with_capacity(spool.len_bytes() as usize);
                let add = |piece: &[u8]| {
                    whole.extend_from_slice(piece);
                    Ok(())
                };
                spool.replay(add).map(|()| whole.into())
            })
            .await?;
        }
        if let Some(reservation) = &reservation
            && call.uri().path().ends_with("/UpdateActionResult")
        {
            start = gather(start, &mut body, PREFIX_BYTES + len).await?;
            let message = &start[PREFIX_BYTES..start.len().min(PREFIX_BYTES + len)];
            reservation.grow(update_entry_bytes(message)?);
        }
    }
    let frames = stream::once(future::ok(Frame::data(start))).chain(BodyStream::new(body));
    *call.body_mut() = Body::new(StreamBody::new(frames));
    Ok(reservation)
}

async fn next_data(body: &mut Body) -> Result<Option<Bytes>, Status> {
    Ok(body.frame().await.transpose()?.and_then(|frame| frame.into_data().ok()))
}

/// As [`spool`], into memory.
async fn gather(start: Bytes, body: &mut Body, len: usize) -> Result<Bytes, Status> {
    let mut whole = Vec::from(start);
    while whole.len() < len
        && let Some(data) = next_data(body).await?
    {
        whole.extend_from_slice(&data);
    }
    Ok(whole.into())
}

/// Takes `len` bytes, of which `start` has arrived, or fewer if the body ends first.
async fn spool(
    start: Bytes,
    body: &mut Body,
    len: usize,
    folder: SpoolFolder,
) -> Result<Spool, Status> {
    let mut spool = blocking(move || Spool::new(&folder)).await?;
    let mut next = Some(start);
    while let Some(data) = next.take() {
        spool = blocking(move || spool.append(&data).map(|()| spool)).await?;
        if spool.len_bytes() < len as u64 {
            next = next_data(body).await?;
        }
    }
    Ok(spool)
}

fn meter(
    mut response: http::Response<Body>,
    memory: Memory,
    of_request: Option<Arc<Reservation>>,
) -> http::Response<Body> {
    let reservation = response.extensions_mut().remove().or(of_request);
    response.map(|body| Body::new(MeteredBody { body, memory, reservation, turns: None }))
}

/// A response whose frames are counted until they have left the process.
struct MeteredBody {
    body: Body,
    memory: Memory,
    reservation: Option<Arc<Reservation>>,
    /// From the first large frame on. HTTP/2 would queue 400 KiB for each call.
    turns: Option<PollSemaphore>,
}

impl HttpBody for MeteredBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { body, memory, reservation, turns } = self.get_mut();
        let turn = match turns {
            Some(turns) => ready!(turns.poll_acquire(cx)),
            None => None,
        };
        let hold = |data: Bytes| {
            if data.len() < MIN_METERED_BYTES && turn.is_none() {
                return data;
            }
            let turn = turn.or_else(|| {
                let all = Arc::new(Semaphore::new(UNSENT_FRAMES));
                *turns = Some(PollSemaphore::new(all.clone()));
                all.try_acquire_owned().ok()
            });
            let charge = || Arc::new(memory.charge(data.len() as u64));
            let reservation = reservation.clone().unwrap_or_else(charge);
            Bytes::from_owner(Holding(data, (turn, reservation)))
        };
        Pin::new(body).poll_frame(cx).map_ok(|frame| frame.map_data(hold))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
