//! A request's body, read in pieces within limits of size and time.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderMap, StatusCode, header};
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::limits::{PIECE_BYTES, PIECE_TIMEOUT};
use crate::error::{ApiError, ApiResult};

/// How long the rest of a refused body is read: in all, and while nothing arrives.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(30);
const DISCARD_IDLE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct RequestBody {
    body: Body,
    /// `None` for a chunked body.
    pub(super) stated_bytes: Option<u64>,
    pub(super) received_bytes: u64,
    max_bytes: u64,
    /// The client sends nothing before `100 Continue`, which the first read causes.
    awaits_continue: bool,
    has_ended: bool,
}

impl RequestBody {
    pub(super) fn new(headers: &HeaderMap, body: Body) -> Self {
        Self {
            stated_bytes: body.size_hint().exact(),
            received_bytes: 0,
            max_bytes: 0,
            awaits_continue: headers.contains_key(header::EXPECT),
            has_ended: body.is_end_stream(),
            body,
        }
    }

    /// Sets the largest size, and refuses at once a body that says it is larger.
    pub(super) fn limit(&mut self, max_bytes: u64) -> ApiResult<()> {
        self.max_bytes = max_bytes;
        self.check_size(self.stated_bytes.unwrap_or(0))
    }

    fn check_size(&self, size_bytes: u64) -> ApiResult<()> {
        if size_bytes <= self.max_bytes {
            return Ok(());
        }
        let cause = format!("this cache takes at most {} bytes at this path", self.max_bytes);
        Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", cause))
    }

    /// Whether all of it has been read. That is never so for a body that was cut off.
    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// The next piece, which is short only at the end.
    pub(super) async fn piece(&mut self) -> ApiResult<Vec<u8>> {
        self.awaits_continue = false;
        timeout(PIECE_TIMEOUT, self.fill_piece()).await.unwrap_or_else(|_| {
            let cause = format!("less than {} KiB arrived in a minute", PIECE_BYTES >> 10);
            Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "invalid", cause))
        })
    }

    async fn fill_piece(&mut self) -> ApiResult<Vec<u8>> {
        // Frames are copied, since each may keep a far larger buffer alive.
        let mut piece = Vec::new();
        while !self.has_ended && (piece.len() as u64) < PIECE_BYTES {
            let frame = self.body.frame().await.transpose();
            let frame =
                frame.map_err(|it| ApiError::invalid(format!("cannot read the body: {it}")))?;
            self.has_ended = frame.is_none();
            let data: Bytes = frame.and_then(|it| it.into_data().ok()).unwrap_or_default();
            self.received_bytes += data.len() as u64;
            self.check_size(self.received_bytes)?;
            piece.extend_from_slice(&data);
        }
        Ok(piece)
    }

    /// Reads the rest in the background. Most clients look at the reply only once they have sent
    /// everything, and would see a broken connection in place of a 403 or 413.
    pub(super) fn discard(mut self) {
        if !self.has_ended && !self.awaits_continue {
            tokio::spawn(timeout(DISCARD_TIMEOUT, async move {
                while let Ok(Some(Ok(_))) = timeout(DISCARD_IDLE_TIMEOUT, self.body.frame()).await {
                }
            }));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use axum::response::IntoResponse;
    use futures_util::stream;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_client_that_trickles_is_cut_off() {
        let trickle = stream::unfold((), async |()| {
            sleep(Duration::from_secs(1)).await;
            Some((io::Result::Ok("x"), ()))
        });
        let mut body = RequestBody::new(&HeaderMap::new(), Body::from_stream(trickle));
        body.limit(u64::MAX).unwrap();
        let start = Instant::now();
        assert_eq!(body.piece().await.unwrap_err().into_response().status(), 408);
        assert_eq!((start.elapsed(), body.has_ended()), (PIECE_TIMEOUT, false));
    }
}
