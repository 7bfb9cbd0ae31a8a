//! Liveness and readiness.

use std::sync::atomic::Ordering::Relaxed;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use headrace_engine::Health;

use crate::call::Call;
use crate::error::Reply;
use crate::{App, PROBE_TIMEOUT};

/// Fails only where a restart would help. A part that fails ends the process by itself.
pub(crate) async fn live(call: Call) -> Reply<Response> {
    let failed = call.app.engine_health() == Some(Health::Failed);
    Ok(verdict(failed.then_some("the engine has failed")))
}

pub(crate) async fn ready(call: Call) -> Reply<Response> {
    Ok(verdict(call.app.why_not_ready().await))
}

fn verdict(fault: Option<&str>) -> Response {
    match fault {
        None => "ok\n".into_response(),
        Some(fault) => (StatusCode::SERVICE_UNAVAILABLE, format!("{fault}\n")).into_response(),
    }
}

impl App {
    pub(crate) fn engine_health(&self) -> Option<Health> {
        self.parts.engine.as_ref().map(headrace_engine::Handle::health)
    }

    /// An engine with a full disk stays ready, because workers must reach it to drain it.
    pub(crate) async fn why_not_ready(&self) -> Option<&'static str> {
        if self.parts.stopping.load(Relaxed) {
            return Some("the server is stopping");
        }
        let answer = self.gate.engine.with_timeout(PROBE_TIMEOUT).ping().await;
        answer.err().map(|_| "the engine does not answer")
    }
}
