//! The members of a replicated engine.

use serde_json::json;

use crate::error::ApiResult;
use crate::request::ApiRequest;
use crate::views;

/// A node that does not lead gives its own view if it must: with no leader, nobody else answers.
pub(crate) async fn show(request: ApiRequest) -> ApiResult {
    let asked = request.engine().with_timeout(crate::PROBE_TIMEOUT).cluster().await;
    let own = request.app.components.engine.as_ref().map(headrace_engine::Handle::cluster);
    let cluster = asked.or_else(|error| own.ok_or(error))?;
    let members = cluster.members.iter().map(|member| views::member(&cluster, member));
    Ok(json!({"members": members.collect::<Vec<_>>()}))
}
