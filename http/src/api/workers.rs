//! Workers and their quarantine.

use serde_json::json;

use super::PageQuery;
use crate::error::{ApiError, ApiResult};
use crate::request::ApiRequest;
use crate::views;

pub(crate) async fn list(request: ApiRequest) -> ApiResult {
    let (query, all) =
        (request.query::<PageQuery>()?, request.app.workers(request.engine()).await?);
    let mut page = query.page("workers", &*all, |it| &it.spec.name, views::worker)?;
    page["busy"] = all.iter().filter(|worker| worker.running > 0).count().into();
    Ok(page)
}

pub(crate) async fn show(request: ApiRequest) -> ApiResult {
    let all = request.app.workers(request.engine()).await?;
    let worker = all.iter().find(|worker| worker.spec.name == request.name);
    let unknown = || ApiError::not_found(format!("no worker {:?} is registered", request.name));
    worker.map(views::worker).ok_or_else(unknown)
}

pub(crate) async fn quarantine(request: ApiRequest) -> ApiResult {
    set_quarantined(request, true).await
}

pub(crate) async fn lift_quarantine(request: ApiRequest) -> ApiResult {
    set_quarantined(request, false).await
}

async fn set_quarantined(request: ApiRequest, quarantined: bool) -> ApiResult {
    request.engine().quarantine(&request.name, quarantined).await?;
    request.app.workers.invalidate().await;
    Ok(json!({"worker": request.name, "quarantined": quarantined}))
}
