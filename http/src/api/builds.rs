//! The builds that this process's gateway has seen.

use headrace_client::RefusalKind;
use headrace_gateway::Build;
use serde_json::{Value, json};

use super::PageQuery;
use crate::GatewayHandle;
use crate::error::{ApiError, ApiResult};
use crate::request::ApiRequest;
use crate::views;

pub(super) fn gateway(request: &ApiRequest) -> ApiResult<&GatewayHandle> {
    request.app.components.gateway.as_ref().ok_or_else(|| {
        let cause = "builds and their output are kept by gateways; use the --http address of one";
        ApiError::refused(RefusalKind::Unsupported, cause)
    })
}

fn view(build: &Build) -> Value {
    let counts = &build.counts;
    let failures = build.failures.iter().map(|(id, target)| json!({"id": id, "target": target}));
    json!({
        "invocation": build.invocation,
        "tool": build.tool,
        "repository": build.repository,
        "branch": build.branch,
        "started_at": views::time(build.started_ms),
        "active_at": views::time(build.active_ms),
        "cache_hits": counts.cache_hits,
        "cache_misses": counts.cache_misses,
        "cache_hit_rate": counts.cache_hit_rate(),
        "executions": counts.executions,
        "open": counts.open,
        "succeeded": counts.succeeded,
        "failed": counts.failed,
        "failures": failures.collect::<Value>(),
    })
}

pub(crate) async fn list(request: ApiRequest) -> ApiResult {
    let builds = gateway(&request)?.activity.builds();
    request.query::<PageQuery>()?.page("builds", &builds, |build| &build.invocation, view)
}

pub(crate) async fn show(request: ApiRequest) -> ApiResult {
    let build = gateway(&request)?.activity.build(&request.name);
    let unknown = || ApiError::not_found(format!("this gateway knows no build {:?}", request.name));
    build.as_ref().map(view).ok_or_else(unknown)
}
