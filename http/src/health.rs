//! Liveness and readiness.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use headrace_engine::Health;

use crate::error::ApiResult;
use crate::request::ApiRequest;
use crate::{AppState, PROBE_TIMEOUT};

const FIRST_CHECK_TIMEOUT: Duration = Duration::from_millis(500);

/// Fails only where a restart would help. A component that fails ends the process by itself.
pub(crate) async fn live(request: ApiRequest) -> ApiResult<Response> {
    let failed = request.app.engine_health() == Some(Health::Failed);
    Ok(probe_response(failed.then_some("the engine has failed")))
}

pub(crate) async fn ready(request: ApiRequest) -> ApiResult<Response> {
    Ok(probe_response(request.app.why_not_ready().await))
}

fn probe_response(failure: Option<&str>) -> Response {
    match failure {
        None => "ok\n".into_response(),
        Some(failure) => (StatusCode::SERVICE_UNAVAILABLE, format!("{failure}\n")).into_response(),
    }
}

impl AppState {
    pub(crate) fn engine_health(&self) -> Option<Health> {
        self.components.engine.as_ref().map(headrace_engine::Handle::health)
    }

    /// An engine with a full disk stays ready, because workers must reach it to drain it.
    pub(crate) async fn why_not_ready(&self) -> Option<&'static str> {
        if self.components.stopping.load(Relaxed) {
            return Some("the server is stopping");
        }
        // Anyone may read this, so it names no address. The log has the whole cause.
        if self.components.gateway.as_ref().is_some_and(|it| it.store.bucket_failure().is_some()) {
            return Some("the gateway cannot use its bucket");
        }
        if let Some(executor) = &self.components.executor
            && let Some(cause) = executor.why_not_ready(FIRST_CHECK_TIMEOUT).await
        {
            return Some(cause);
        }
        let answer = self.authorizer.engine.with_timeout(PROBE_TIMEOUT).ping().await;
        answer.err().map(|_| "the engine does not answer")
    }
}
