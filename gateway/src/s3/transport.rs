//! HTTP for `object_store`: to the endpoint alone, with no proxy and no redirect.
//!
//! An answer is read whole, so one that breaks off is retried like any other failure.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use headrace_access::https;
use headrace_access::rustls::RootCertStore;
use http::header::{CONTENT_LENGTH, HeaderValue};
use http::{Method, Response, StatusCode};
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpService,
};
use tokio::sync::Semaphore;

const MAX_REQUESTS_AT_ONCE: usize = 128;
/// Above the largest result, and far above a part or a page of a listing.
const MAX_ANSWER_BYTES: usize = 64 << 20;
/// An endpoint that has never answered is more likely wrong than down, so start-up soon says so.
const FIRST_TRIES: u32 = 7;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(15);
/// For the copy of a blob, or the joining of parts, which take S3 as long as the object is large.
const WORK_TIMEOUT: Duration = Duration::from_mins(10);
const MIN_BYTES_PER_SECOND: u64 = 256 << 10;

#[derive(Clone, Debug)]
pub(super) struct Transport {
    client: https::HttpClient<HttpRequestBody>,
    turns: Arc<Semaphore>,
    /// Counts down with each failure, until the first answer sets it to `u32::MAX`.
    first_tries: Arc<AtomicU32>,
}

impl Transport {
    /// Trusts the authorities in `ca`, else the system's. Plain HTTP needs none.
    pub(super) fn new(is_https: bool, ca: Option<&Path>) -> io::Result<Self> {
        let roots = match ca {
            Some(path) => https::roots_in(path).map_err(io::Error::other)?,
            None if is_https => https::system_roots(),
            None => RootCertStore::empty(),
        };
        if is_https && roots.is_empty() {
            return Err(io::Error::other("the system trusts none"));
        }
        let client = https::client(roots, CONNECT_TIMEOUT);
        let turns = Arc::new(Semaphore::new(MAX_REQUESTS_AT_ONCE));
        Ok(Self { client, turns, first_tries: Arc::new(FIRST_TRIES.into()) })
    }

    pub(super) async fn exchange(
        &self,
        mut request: HttpRequest,
    ) -> Result<Response<Bytes>, HttpError> {
        let sent_bytes = request.body().content_length() as u64;
        if matches!(*request.method(), Method::PUT | Method::POST) {
            // S3 refuses even an empty body without it.
            request.headers_mut().insert(CONTENT_LENGTH, HeaderValue::from(sent_bytes));
        }
        let timeout = if is_slow_work(&request) { WORK_TIMEOUT } else { SILENCE_TIMEOUT };
        let sending = Duration::from_secs(sent_bytes / MIN_BYTES_PER_SECOND);
        let response = within(timeout + sending, self.client.request(request)).await?;
        let (head, mut body) = response.map_err(broken)?.into_parts();
        let announced =
            head.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        let mut data = Vec::new();
        while let Some(frame) = within(timeout, body.frame()).await? {
            let piece = frame.map_err(broken)?.into_data().unwrap_or_default();
            if data.len() + piece.len() > MAX_ANSWER_BYTES {
                return Err(HttpError::new_boxed(
                    HttpErrorKind::Decode,
                    "the answer is too long".into(),
                ));
            }
            if data.is_empty() {
                data.reserve_exact(announced.unwrap_or(0).min(MAX_ANSWER_BYTES));
            }
            data.extend_from_slice(&piece);
        }
        Ok(Response::from_parts(head, data.into()))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[tonic::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let _turn = within(WORK_TIMEOUT, self.turns.acquire()).await?;
        let is_read = request.method().is_safe();
        let response =
            within(WORK_TIMEOUT * 2, self.exchange(request)).await?.map_err(|error| {
                let spend = |left: u32| (left != u32::MAX).then(|| left.saturating_sub(1));
                match self.first_tries.fetch_update(Relaxed, Relaxed, spend) {
                    Ok(..=1) => HttpError::new(HttpErrorKind::Unknown, error),
                    _ => error,
                }
            })?;
        self.first_tries.store(u32::MAX, Relaxed);
        Ok(plain_error(is_read, response).map(Into::into))
    }
}

pub(super) fn is_slow_work(request: &HttpRequest) -> bool {
    let uri = request.uri();
    if request.headers().contains_key("x-amz-copy-source") {
        // A pack is never large.
        return !uri.path().rsplit_once('/').is_some_and(|it| it.0.ends_with("/v2/packs"));
    }
    let is_delete = matches!(uri.query(), Some("delete" | "delete="));
    request.method() == Method::POST && request.body().content_length() > 0 && !is_delete
}

/// Gives an error the status that makes `object_store` do what S3 asks for, and cuts it down to
/// its code: the rest may quote the key's id and the session token.
fn plain_error(is_read: bool, mut response: Response<Bytes>) -> Response<Bytes> {
    if response.status().is_success() && is_read {
        return response;
    }
    let text = String::from_utf8_lossy(response.body());
    // A copy or a joining of parts can fail after its 200. A deletion lists its own failures.
    let failed_late = text.contains("<Error>") && !text.contains("<DeleteResult");
    if response.status().is_success() && !failed_late {
        return response;
    }
    let code = error_code(&text).to_owned();
    *response.status_mut() = match &*code {
        "RequestTimeout" | "OperationAborted" | "ConditionalRequestConflict" => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        // As a 404 it would pass for an absent object.
        "NoSuchBucket" => StatusCode::GONE,
        _ if response.status().is_success() => StatusCode::INTERNAL_SERVER_ERROR,
        _ => response.status(),
    };
    response.map(|_| code.into())
}

/// The code in an XML error, or nothing.
pub(super) fn error_code(text: &str) -> &str {
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
    let is_word =
        |code: &&str| code.len() <= 64 && code.bytes().all(|it| it.is_ascii_alphanumeric());
    code.map(|(code, _)| code).filter(is_word).unwrap_or_default()
}

async fn within<T>(limit: Duration, call: impl Future<Output = T>) -> Result<T, HttpError> {
    let silent = |_| broken(io::Error::other(format!("no answer within {limit:?}")));
    tokio::time::timeout(limit, call).await.map_err(silent)
}

/// Every request that a bucket gets may be sent twice, so this is the kind that is always retried.
fn broken(error: impl std::error::Error) -> HttpError {
    HttpError::new_boxed(HttpErrorKind::Request, https::describe(&error).into())
}
