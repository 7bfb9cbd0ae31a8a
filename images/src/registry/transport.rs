//! One HTTP exchange, with a limit on every wait and on the size of the answer.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use headrace_access::https::{self, HttpClient};
use http::header::{ACCEPT, AUTHORIZATION, USER_AGENT};
use http::{HeaderValue, Method, Request};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use tokio::time::timeout;
use url::Url;

use crate::error::{Error, Result, refuse};
use crate::manifest::MANIFEST_TYPES;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A registry that mirrors another may fetch a layer before it answers.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) type Response = http::Response<Incoming>;

pub(crate) struct Transport(HttpClient<Empty<Bytes>>);

impl Transport {
    /// Trusts the system's authorities and those in `ca`. Blocks.
    pub(crate) fn new(ca: Option<&Path>) -> Result<Self> {
        let mut roots = https::system_roots();
        let own = ca.map(https::roots_in).transpose();
        let own = own.map_err(|cause| Error::Config(format!("ca: {cause}")))?;
        roots.extend(own.into_iter().flat_map(|own| own.roots));
        Ok(Self(https::client(roots, CONNECT_TIMEOUT)))
    }

    pub(super) async fn send(
        &self,
        method: &Method,
        url: &Url,
        authorization: Option<&HeaderValue>,
    ) -> Result<Response> {
        let mut request = Request::builder()
            .method(method)
            .uri(url.as_str())
            .header(USER_AGENT, concat!("headrace/", env!("CARGO_PKG_VERSION")))
            .header(ACCEPT, MANIFEST_TYPES.join(", ") + ", */*");
        if let Some(value) = authorization {
            request = request.header(AUTHORIZATION, value);
        }
        let Ok(request) = request.body(Empty::new()) else {
            return refuse("the registry pointed to a malformed URL");
        };
        let answer = in_time(self.0.request(request)).await.and_then(|it| it.map_err(broken));
        // Only the host is named, since the rest of a URL may hold a signature.
        answer.map_err(|cause| cause.about(format_args!("cannot reach {}", host(url))))
    }
}

pub(super) fn host(url: &Url) -> &str {
    &url[url::Position::BeforeHost..url::Position::AfterPort]
}

/// The next piece of an answer's body, or none at its end.
pub(super) async fn next_piece(response: &mut Response) -> Result<Option<Bytes>> {
    let frame = in_time(response.body_mut().frame()).await?.transpose().map_err(broken)?;
    Ok(frame.map(|it| it.into_data().unwrap_or_default()))
}

pub(super) async fn read_body(mut response: Response, max_size: u64) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(piece) = next_piece(&mut response).await? {
        if (body.len() + piece.len()) as u64 > max_size {
            return refuse(format!("the registry's answer is over {max_size} bytes"));
        }
        body.extend_from_slice(&piece);
    }
    Ok(body)
}

async fn in_time<T>(call: impl Future<Output = T>) -> Result<T> {
    let silent = |_| Error::Unavailable(format!("no answer within {SILENCE_TIMEOUT:?}"));
    timeout(SILENCE_TIMEOUT, call).await.map_err(silent)
}

fn broken(error: impl std::error::Error) -> Error {
    Error::Unavailable(https::describe(&error))
}
