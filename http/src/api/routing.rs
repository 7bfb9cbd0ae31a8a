//! The rules that route jobs to queues.

use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::ApiResult;
use crate::request::ApiRequest;
use crate::views;

pub(crate) async fn reload(request: ApiRequest) -> ApiResult {
    Ok(json!({"warnings": request.engine().reload().await?}))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct MigrateBody {
    dry_run: bool,
}

pub(crate) async fn migrate(request: ApiRequest) -> ApiResult {
    let MigrateBody { dry_run } = request.json()?;
    let migrated = request.engine().migrate_all(dry_run).await?;
    let moves: Value = migrated.moves.iter().map(views::queue_move).collect();
    Ok(json!({"moves": moves, "unroutable": migrated.unroutable}))
}
