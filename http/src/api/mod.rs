//! The handlers of `/api/v1`. Objects have the fields that the command line prints with `--json`.

pub(crate) mod actions;
pub(crate) mod builds;
pub(crate) mod cluster;
pub(crate) mod jobs;
pub(crate) mod leases;
pub(crate) mod queues;
pub(crate) mod routing;
pub(crate) mod schedules;
pub(crate) mod sets;
pub(crate) mod workers;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::{ApiError, ApiResult};

const DEFAULT_ITEMS: usize = 100;
const MAX_ITEMS: usize = 1000;

fn page_size(max: Option<usize>) -> ApiResult<usize> {
    match max.unwrap_or(DEFAULT_ITEMS) {
        max @ 1..=MAX_ITEMS => Ok(max),
        _ => Err(ApiError::invalid(format!("`max` is from 1 to {MAX_ITEMS}"))),
    }
}

/// The query of a list whose entries have names.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PageQuery {
    search: String,
    offset: usize,
    max: Option<usize>,
}

impl PageQuery {
    /// The asked part of `entries` under `key`, and how many match in all.
    fn page<T>(
        &self,
        key: &str,
        entries: impl IntoIterator<Item = T>,
        name: impl Fn(&T) -> &str,
        view: impl Fn(T) -> Value,
    ) -> ApiResult {
        let (max, mut matching, mut page) = (page_size(self.max)?, 0, Vec::new());
        for entry in entries.into_iter().filter(|entry| name(entry).contains(&self.search)) {
            if matching >= self.offset && page.len() < max {
                page.push(view(entry));
            }
            matching += 1;
        }
        Ok(json!({key: page, "matching": matching}))
    }
}
