//! The builds that this process's gateway has seen.

use headrace_client::RefusalKind;
use headrace_gateway::Build;
use serde_json::{Value, json};

use super::Slice;
use crate::GatewayPart;
use crate::call::Call;
use crate::error::{ApiError, Reply};
use crate::views;

pub(super) fn gateway(call: &Call) -> Reply<&GatewayPart> {
    call.app.parts.gateway.as_ref().ok_or_else(|| {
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

pub(crate) async fn list(call: Call) -> Reply {
    let builds = gateway(&call)?.activity.builds();
    call.query::<Slice>()?.of("builds", &builds, |build| &build.invocation, view)
}

pub(crate) async fn show(call: Call) -> Reply {
    let build = gateway(&call)?.activity.build(&call.name);
    let unknown = || ApiError::not_found(format!("this gateway knows no build {:?}", call.name));
    build.as_ref().map(view).ok_or_else(unknown)
}
