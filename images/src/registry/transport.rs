//! One HTTP exchange, with a limit on every wait and on the size of the answer.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, USER_AGENT};
use http::{HeaderValue, Method, Request};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::time::timeout;
use url::Url;

use crate::error::{Error, Result, refuse};
use crate::manifest::MANIFEST_TYPES;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A registry that mirrors another may fetch a layer before it answers.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) type Response = http::Response<Incoming>;

pub(crate) struct Transport(Client<HttpsConnector<HttpConnector>, Empty<Bytes>>);

impl Transport {
    /// Trusts the system's authorities and those in `ca`. Blocks.
    pub(crate) fn new(ca: Option<&Path>) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if let Some(path) = ca {
            let bad = |cause: String| Error::Config(format!("ca {}: {cause}", path.display()));
            let own = CertificateDer::pem_file_iter(path).map_err(|it| bad(it.to_string()))?;
            if roots.add_parsable_certificates(own.flatten()).0 == 0 {
                return Err(bad("the file holds no certificate".into()));
            }
        }
        #[allow(deprecated, reason = "ring needs only a C compiler")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|cause| Error::Config(cause.to_string()))?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build(connector);
        Ok(Self(client))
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
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    Error::Unavailable(causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}")))
}
