//! Requests to the servers that have the assets.
//!
//! A message names only the host, since the rest of a URL may hold a password or a signature.

use std::error::Error as StdError;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use headrace_access::https::{self, ForbiddenAddress, HttpClient, Response};
use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use percent_encoding::percent_decode_str;
use tonic::{Code, Status};
use url::{Position, Url};

use super::FetchConfig;
use super::hosts::{self, HostPattern};
use crate::Error;

const MAX_REDIRECTS: usize = 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A mirror may download a file itself before it answers.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// A client for the listed hosts, and no others.
#[derive(Debug)]
pub(super) struct Origins {
    client: HttpClient<Empty<Bytes>>,
    hosts: Vec<HostPattern>,
}

/// A file on its way from a server.
pub(super) struct Body {
    host: String,
    response: Response,
}

impl Origins {
    /// Trusts the system's authorities and those of the config. Blocks.
    pub(super) fn new(config: &FetchConfig) -> Result<Self, Error> {
        let mut roots = https::system_roots();
        let own = config.ca.as_deref().map(https::roots_in).transpose().map_err(|cause| {
            Error::Config { key: "fetch.ca", fault: format!("cannot be used: {cause}") }
        })?;
        roots.extend(own.into_iter().flat_map(|own| own.roots));
        // An address in a URL is not resolved. It matches only an entry that is that address.
        let networks = config.private_networks.clone();
        let allows = move |address| hosts::is_allowed(address, &networks);
        let client = https::restricted_client(roots, CONNECT_TIMEOUT, allows);
        Ok(Self { client, hosts: config.hosts.clone() })
    }

    pub(super) fn check(&self, url: &Url) -> Result<(), Status> {
        if self.hosts.iter().any(|listed| listed.matches(url)) {
            return Ok(());
        }
        Err(Status::permission_denied(format!("{} is not in gateway.fetch.hosts", host(url))))
    }

    /// Follows redirects. The caller's headers go no further than the first change of origin.
    pub(super) async fn get(&self, first: &Url, mut headers: HeaderMap) -> Result<Body, Status> {
        if let Some(login) = login(first) {
            headers.entry(AUTHORIZATION).or_insert(login);
        }
        let mut url = first.clone();
        for _ in 0..=MAX_REDIRECTS {
            self.check(&url)?;
            if url.origin() != first.origin() {
                headers.clear();
            }
            let (host, response) = (host(&url), self.send(&url, headers.clone()).await?);
            let status = response.status();
            let next = response.headers().get(LOCATION).filter(|_| status.is_redirection());
            match next.map(|next| url.join(&String::from_utf8_lossy(next.as_bytes()))) {
                Some(Ok(next)) => url = next,
                Some(Err(_)) => {
                    return Err(Status::not_found(format!("{host} redirected to a malformed URL")));
                }
                None if status == StatusCode::OK => return Ok(Body { host, response }),
                None => return Err(Status::new(code(status), format!("{host} answered {status}"))),
            }
        }
        let host = host(first);
        Err(Status::not_found(format!("{host} led to more than {MAX_REDIRECTS} redirects")))
    }

    async fn send(&self, url: &Url, mut headers: HeaderMap) -> Result<Response, Status> {
        let host = host(url);
        let agent = HeaderValue::from_static(concat!("headrace/", env!("CARGO_PKG_VERSION")));
        headers.entry(USER_AGENT).or_insert(agent);
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let uri =
            format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]);
        let Ok(mut request) = Request::get(uri).body(Empty::new()) else {
            return Err(Status::not_found(format!("a URL of {host} is malformed or too long")));
        };
        *request.headers_mut() = headers;
        in_time(&host, self.client.request(request)).await?.map_err(|cause| broken(&host, &cause))
    }
}

impl Body {
    pub(super) fn announced_bytes(&self) -> Option<u64> {
        self.response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
    }

    /// The next piece, or none at the end.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let frame = in_time(&self.host, self.response.body_mut().frame()).await?.transpose();
        let frame = frame.map_err(|cause| broken(&self.host, &cause))?;
        Ok(frame.map(|it| it.into_data().unwrap_or_default()))
    }
}

/// The scheme, host and port, as an entry of `hosts` would have them.
pub(super) fn host(url: &Url) -> String {
    let text = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort]);
    text[..text.floor_char_boundary(300)].into()
}

/// The header for a user and password in the URL.
fn login(url: &Url) -> Option<HeaderValue> {
    let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let encoded = STANDARD.encode(percent_decode_str(&login).collect::<Vec<_>>());
    let mut value = HeaderValue::try_from(format!("Basic {encoded}")).ok()?;
    value.set_sensitive(true);
    (login != ":").then_some(value)
}

fn code(status: StatusCode) -> Code {
    match status.as_u16() {
        401 | 403 => Code::PermissionDenied,
        408 | 429 | 500.. => Code::Unavailable,
        _ => Code::NotFound,
    }
}

async fn in_time<T>(host: &str, call: impl Future<Output = T>) -> Result<T, Status> {
    let silent = |_| Status::unavailable(format!("{host} was silent for {SILENCE_TIMEOUT:?}"));
    tokio::time::timeout(SILENCE_TIMEOUT, call).await.map_err(silent)
}

fn broken(host: &str, error: &(dyn StdError + 'static)) -> Status {
    let mut causes = std::iter::successors(Some(error), |cause| (*cause).source());
    if causes.any(|cause| cause.is::<ForbiddenAddress>()) {
        return Status::permission_denied(format!(
            "{host} has only private addresses, which gateway.fetch.private_networks does not list"
        ));
    }
    Status::unavailable(format!("cannot download from {host}: {}", https::describe(error)))
}
