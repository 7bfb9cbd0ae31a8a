//! The members of a replicated engine.

use serde_json::json;

use crate::call::Call;
use crate::error::Reply;
use crate::views;

/// A node that does not lead gives its own view if it must: with no leader, nobody else answers.
pub(crate) async fn show(call: Call) -> Reply {
    let asked = call.engine().with_timeout(crate::PROBE_TIMEOUT).cluster().await;
    let own = call.app.parts.engine.as_ref().map(headrace_engine::Handle::cluster);
    let cluster = asked.or_else(|error| own.ok_or(error))?;
    let members = cluster.members.iter().map(|member| views::member(&cluster, member));
    Ok(json!({"members": members.collect::<Vec<_>>()}))
}
