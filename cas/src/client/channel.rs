//! The connection to a gateway.

use std::time::Duration;

use headrace_access::{ClientTls, Credentials, Stream};
use hyper_util::rt::TokioIo;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Endpoint;
use tonic::{Request, Status};

use crate::{Error, Result};

const PING_INTERVAL: Duration = Duration::from_secs(15);

/// A connection to a gateway, for any of the generated gRPC clients.
pub type Channel = InterceptedService<tonic::transport::Channel, Bearer>;

/// Adds the token to each call. It is marked as sensitive, which hides it from `Debug` too.
#[derive(Clone, Debug)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> std::result::Result<Request<()>, Status> {
        if let Some(header) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}

/// Connects at the first call, and again as needed, each time within `timeout`. `grpcs://` means
/// TLS and `grpc://` none; a bare `HOST:PORT` has it if `credentials` do.
pub fn open(url: &str, credentials: Credentials, timeout: Duration) -> Result<Channel> {
    let invalid = || {
        Error::Invalid(format!("{url:?} is not of the form grpc://HOST:PORT or grpcs://HOST:PORT"))
    };
    let (address, tls) = match url.strip_prefix("grpcs://") {
        Some(address) => {
            let tls = credentials.tls.map_or_else(|| ClientTls::new(None), Ok);
            (address, Some(tls.map_err(|cause| Error::Invalid(cause.to_string()))?.for_grpc()))
        }
        None => match url.strip_prefix("grpc://") {
            Some(address) => (address, None),
            None => (url, credentials.tls.map(ClientTls::for_grpc)),
        },
    };
    let address = address.trim_end_matches('/').to_owned();
    let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(|_| invalid())?;
    if address.contains('/') || endpoint.uri().port().is_none() {
        return Err(invalid());
    }
    let connector = tower::service_fn(move |_| {
        let (address, tls) = (address.clone(), tls.clone());
        async move { Stream::connect(&address, tls.as_ref()).await.map(TokioIo::new) }
    });
    let channel = endpoint
        .connect_timeout(timeout)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_INTERVAL)
        .keep_alive_while_idle(true)
        .initial_stream_window_size(4 << 20)
        .initial_connection_window_size(32 << 20)
        .connect_with_connector_lazy(connector);
    let header = credentials.token.map(|token| {
        let header = AsciiMetadataValue::try_from(format!("Bearer {}", token.expose()));
        let mut header = header.expect("a secret is visible ASCII");
        header.set_sensitive(true);
        header
    });
    Ok(InterceptedService::new(channel, Bearer(header)))
}
