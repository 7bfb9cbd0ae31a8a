//! The HTTP client for outside services, such as buckets and image registries.

use std::error::Error;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::{Body, Incoming};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::{GaiResolver, Name};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::{ClientConfig, RootCertStore};
use tower_service::Service;

use crate::{Unusable, pem};

/// Shorter than the 20 s or so after which S3 closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// Speaks HTTP and HTTPS. It uses no proxy and follows no redirect.
pub type HttpClient<B> = Client<HttpsConnector<HttpConnector<Resolver>>, B>;

/// What a client's request gives.
pub type Response = hyper::Response<Incoming>;

/// Among the causes of a request's error, if its host has no address that the client may use.
#[derive(Debug, thiserror::Error)]
#[error("the host has no address that is allowed")]
pub struct ForbiddenAddress;

/// The system's resolver, less the addresses that are not allowed.
#[derive(Clone)]
pub struct Resolver(Arc<dyn Fn(IpAddr) -> bool + Send + Sync>);

impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = Box<dyn Error + Send + Sync>;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Self::Error>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let (allows, lookup) = (self.0.clone(), GaiResolver::new().call(name));
        Box::pin(async move {
            let allowed: Vec<_> = lookup.await?.filter(|it| allows(it.ip())).collect();
            if allowed.is_empty() { Err(ForbiddenAddress.into()) } else { Ok(allowed.into_iter()) }
        })
    }
}

/// The authorities that the system trusts. Blocks.
pub fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

/// The authorities in a PEM file. Blocks.
pub fn roots_in(file: &Path) -> Result<RootCertStore, Unusable> {
    pem::roots(file)
}

/// A client that trusts `roots`.
pub fn client<B>(roots: RootCertStore, connect_timeout: Duration) -> HttpClient<B>
where
    B: Body<Data: Send> + Send,
{
    restricted_client(roots, connect_timeout, |_| true)
}

/// A client that connects only to those addresses of a name that it `allows`. The check is on the
/// very addresses that it then uses. A URL that has an address for its host is the caller's to check.
pub fn restricted_client<B>(
    roots: RootCertStore,
    connect_timeout: Duration,
    allows: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
) -> HttpClient<B>
where
    B: Body<Data: Send> + Send,
{
    let tls = ClientConfig::builder_with_provider(pem::provider())
        .with_safe_default_protocol_versions()
        .expect("the provider supports the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth();
    let mut tcp = HttpConnector::new_with_resolver(Resolver(Arc::new(allows)));
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(connect_timeout));
    let connector = HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_http1()
        .wrap_connector(tcp);
    Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .build(connector)
}

/// An error with all of its causes. The client's own text says only that a request failed.
pub fn describe(error: &dyn Error) -> String {
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}
