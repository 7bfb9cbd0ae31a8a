//! Periodic schedules.

use headrace_client::{MissedTicks, Schedule};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::Slice;
use super::jobs::parse_jobs;
use crate::call::Call;
use crate::error::{ApiError, Reply};
use crate::views;

pub(crate) async fn list(call: Call) -> Reply {
    let (slice, all) = (call.query::<Slice>()?, call.engine().schedules().await?);
    slice.of("schedules", &all, |info| &info.schedule.name, views::schedule)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Definition<'a> {
    cron: String,
    zone: Option<String>,
    missed: Option<String>,
    #[serde(borrow)]
    jobs: Vec<&'a RawValue>,
}

pub(crate) async fn put(call: Call) -> Reply {
    let schedule = call.digest(|| {
        let body: Definition = call.json()?;
        let missed = match body.missed.as_deref() {
            None | Some("latest") => MissedTicks::Latest,
            Some("all") => MissedTicks::All,
            Some("skip") => MissedTicks::Skip,
            Some(_) => return Err(ApiError::invalid("`missed` is latest, all or skip")),
        };
        let schedule = Schedule::default().name(&*call.name).cron(body.cron).missed(missed);
        Ok(schedule.zone(body.zone.unwrap_or_default()).jobs(parse_jobs(&call, &body.jobs)?))
    })?;
    Ok(views::schedule(&call.engine().put_schedule(schedule).await?))
}

pub(crate) async fn delete(call: Call) -> Reply {
    call.engine().delete_schedule(&call.name).await?;
    Ok(json!({"name": call.name, "deleted": true}))
}
