//! Accepting connections, within bounds.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use headrace_access::{Acceptor, Stream};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::sync::Semaphore;

/// Each worker that waits for a job holds one.
const MAX_CONNECTIONS: usize = 10_000;
const MAX_HEAD_BYTES: usize = 64 << 10;
/// Also how long an idle connection is kept: longer than the minute that load balancers assume.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);

pub(crate) async fn serve(mut acceptor: Acceptor, router: Router) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let (socket, peer) = acceptor.accept().await;
        let router = router.clone();
        tokio::spawn(async move {
            serve_connection(socket, peer, router).await;
            drop(permit);
        });
    }
}

/// A peer that hangs up drops its request, which withdraws a waiting claim.
async fn serve_connection(stream: Stream, peer: SocketAddr, router: Router) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(peer);
        router.call(request)
    });
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    if let Err(error) = served.await {
        tracing::debug!(%peer, %error, "an HTTP connection ended");
    }
}

/// Accepted sockets inherit this: a peer that stops reading its reply does not count against
/// the limit on connections for ever.
pub(crate) fn limit_stalls(listener: &tokio::net::TcpListener) {
    #[cfg(target_os = "linux")]
    let _ = rustix::net::sockopt::set_tcp_user_timeout(listener, HEAD_TIMEOUT.as_millis() as u32);
}
