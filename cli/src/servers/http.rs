//! The HTTP listener of a server process.

use axum::Router;
use axum::routing::get;
use tokio::net::TcpListener;

/// A process answers only once all its parts serve, and ends when one of them does. So any
/// answer means that it is healthy.
pub(super) async fn serve(listener: TcpListener) {
    let routes = Router::new().route("/healthz", get(async || "ok\n"));
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!(%error, "the HTTP listener stopped");
    }
}
