//! Periodic schedules.

use headrace_client::{MissedTicks, Schedule};
use headrace_engine::calendar::Cron;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::PageQuery;
use super::jobs::parse_jobs;
use crate::error::{ApiError, ApiResult};
use crate::request::ApiRequest;
use crate::views;

pub(crate) async fn list(request: ApiRequest) -> ApiResult {
    let (query, all) = (request.query::<PageQuery>()?, request.engine().schedules().await?);
    query.page("schedules", &all, |info| &info.schedule.name, views::schedule)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScheduleBody<'a> {
    cron: String,
    zone: Option<String>,
    missed: Option<String>,
    #[serde(borrow)]
    jobs: Vec<&'a RawValue>,
}

pub(crate) async fn put(request: ApiRequest) -> ApiResult {
    let schedule = request.run_blocking(|| {
        let body: ScheduleBody = request.json()?;
        let missed = match body.missed.as_deref() {
            None | Some("latest") => MissedTicks::Latest,
            Some("all") => MissedTicks::All,
            Some("skip") => MissedTicks::Skip,
            Some(_) => return Err(ApiError::invalid("`missed` is latest, all or skip")),
        };
        let schedule = Schedule::default().name(&*request.name).cron(body.cron).missed(missed);
        Ok(schedule.zone(body.zone.unwrap_or_default()).jobs(parse_jobs(&request, &body.jobs)?))
    })?;
    let info = request.engine().put_schedule(schedule).await?;
    let mut view = views::schedule(&info);
    if let Some(warning) = Cron::warning(&info.schedule.cron) {
        view["warnings"] = json!([warning]);
    }
    Ok(view)
}

pub(crate) async fn delete(request: ApiRequest) -> ApiResult {
    request.engine().delete_schedule(&request.name).await?;
    Ok(json!({"name": request.name, "deleted": true}))
}
