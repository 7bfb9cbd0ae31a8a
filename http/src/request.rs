//! One authorized request, as its handler sees it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody, to_bytes};
use axum::http::StatusCode;
use headrace_client::{Client, RefusalKind};
use headrace_workflow::values::HumanDuration;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::AppState;
use crate::access::Caller;
use crate::error::{ApiError, ApiResult};

const MAX_BODY_BYTES: usize = 32 << 20;
/// What the large bodies of all requests may take together.
static BODY_BYTES: Semaphore = Semaphore::const_new(8 * MAX_BODY_BYTES);
/// The limit on connections bounds the bodies up to this size.
const SMALL_BODY_BYTES: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_mins(1);
const MAX_WAIT: Duration = Duration::from_mins(5);

/// The part of a request that a route's handler reads. The rest must be empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Input {
    Nothing,
    Query,
    Body,
    /// A file for browsers, to whose links other sites add parameters.
    Link,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoFields {}

pub(crate) struct ApiRequest {
    pub(crate) app: Arc<AppState>,
    pub(crate) caller: Caller,
    pub(crate) peer: IpAddr,
    /// The job, queue, set, worker, schedule or build that the path names.
    pub(crate) name: String,
    /// Without the `name` that stood for the one in the path.
    pub(crate) query: Vec<(String, String)>,
    pub(crate) body: Bytes,
}

impl ApiRequest {
    pub(crate) fn engine(&self) -> &Client {
        &self.caller.engine
    }

    /// Refuses parameters and fields in the parts that the handler does not read.
    pub(crate) fn refuse_unread(&self, input: Input) -> ApiResult<()> {
        if matches!(input, Input::Nothing | Input::Body) {
            self.query::<NoFields>()?;
        }
        // Some libraries send `null` for no body.
        if input != Input::Body && self.body.trim_ascii() != b"null" {
            self.json::<NoFields>()?;
        }
        Ok(())
    }

    /// A parameter with no value counts as not given, but must still be one that `T` has.
    pub(crate) fn query<T: DeserializeOwned>(&self) -> ApiResult<T> {
        let (blank, given): (Vec<_>, Vec<_>) = self.query.iter().partition(|it| it.1.is_empty());
        let mut errors = blank.into_iter().filter_map(|pair| parse_query::<T>(&[pair]).err());
        match errors.find(|error| error.inner().to_string().starts_with("unknown field")) {
            Some(unknown) => Err(unknown),
            None => parse_query(&given),
        }
        .map_err(|error| ApiError::invalid(format!("bad query: {error}")))
    }

    /// The body, which is one JSON object. An empty body is an empty object.
    pub(crate) fn text(&self) -> ApiResult<&str> {
        let text = str::from_utf8(&self.body)
            .map_err(|error| ApiError::invalid(format!("the body is not UTF-8: {error}")))?;
        match text.trim_start_matches('\u{FEFF}').trim() {
            "" => Ok("{}"),
            text if text.starts_with('{') && text.ends_with('}') => Ok(text),
            _ => Err(ApiError::invalid("the body must be one whole JSON object")),
        }
    }

    pub(crate) fn json<'a, T: Deserialize<'a>>(&'a self) -> ApiResult<T> {
        let mut input = serde_json::Deserializer::from_str(self.text()?);
        let value = serde_path_to_error::deserialize(&mut input).map_err(ApiError::invalid)?;
        input.end().map(|()| value).map_err(ApiError::invalid)
    }

    /// Runs work that grows with the body, without holding up other requests.
    pub(crate) fn run_blocking<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.body.len() > SMALL_BODY_BYTES { tokio::task::block_in_place(work) } else { work() }
    }
}

fn parse_query<T: DeserializeOwned>(
    pairs: &[&(String, String)],
) -> Result<T, serde_path_to_error::Error<serde_urlencoded::de::Error>> {
    let mut query = form_urlencoded::Serializer::new(String::new());
    let query = query.extend_pairs(pairs.iter().copied()).finish();
    let input = serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
    serde_path_to_error::deserialize(input)
}

/// How long a request asks to be held.
pub(crate) fn wait(asked: Option<HumanDuration>) -> ApiResult<Duration> {
    match asked.map(|span| span.0).unwrap_or_default() {
        wait if wait <= MAX_WAIT => Ok(wait),
        _ => Err(ApiError::invalid("`wait` is at most 5m; ask again when it is over")),
    }
}

/// The permit stands for the body's memory.
pub(crate) async fn read_body(body: Body) -> ApiResult<(Bytes, SemaphorePermit<'static>)> {
    let too_large = || {
        let cause = format!("a body is at most {} MiB; split the batch", MAX_BODY_BYTES >> 20);
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", cause)
    };
    let stated = body.size_hint().exact().map(|bytes| bytes.try_into().unwrap_or(usize::MAX));
    let reserved_bytes = match stated.unwrap_or(MAX_BODY_BYTES) {
        ..=SMALL_BODY_BYTES => 0,
        bytes @ ..=MAX_BODY_BYTES => bytes as u32,
        _ => return Err(too_large()),
    };
    let Ok(Ok(mut permit)) = timeout(BODY_TIMEOUT, BODY_BYTES.acquire_many(reserved_bytes)).await
    else {
        return Err(ApiError::refused(RefusalKind::Full, "too many large requests are under way"));
    };
    let bytes = match timeout(BODY_TIMEOUT, to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(bytes)) => bytes,
        Ok(Err(error)) => {
            let cause = error.into_inner();
            return Err(if cause.is::<http_body_util::LengthLimitError>() {
                too_large()
            } else {
                ApiError::invalid(format!("cannot read the body: {cause}"))
            });
        }
        Err(_) => return Err(ApiError::invalid("the body did not arrive within a minute")),
    };
    drop(permit.split(permit.num_permits().saturating_sub(bytes.len())));
    Ok((bytes, permit))
}
