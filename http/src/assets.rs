//! The dashboard's files and the API's description, built into the binary.

use std::sync::LazyLock;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value};

use crate::error::{ApiError, ApiResult, json_response};
use crate::request::ApiRequest;

macro_rules! files {
    ($($name:literal)+) => { &[$(($name, include_str!(concat!("../web/assets/", $name)))),+] };
}

const FILES: &[(&str, &str)] = files![
    "index.html" "icon.svg" "layout.css" "components.css"
    "api.js" "chart.js" "components.js" "controls.js" "dom.js" "format.js" "graph.js" "keys.js"
    "main.js"
    "pages/action.js" "pages/builds.js" "pages/cluster.js" "pages/job.js" "pages/jobs.js"
    "pages/queues.js" "pages/schedules.js" "pages/workers.js" "pages/workflows.js"
];

pub(crate) static OPENAPI: LazyLock<Value> = LazyLock::new(|| {
    let read = |yaml| serde_saphyr::from_str::<Map<_, _>>(yaml).expect("a test reads it");
    let mut schemas = read(include_str!("../web/openapi/requests.yaml"));
    schemas.extend(read(include_str!("../web/openapi/replies.yaml")));
    let mut api = Value::from(read(include_str!("../web/openapi/api.yaml")));
    api["components"]["schemas"] = schemas.into();
    api
});

pub(crate) async fn file(request: ApiRequest) -> ApiResult<Response> {
    let wanted = if request.name.is_empty() { "index.html" } else { &request.name };
    let Some(&(name, text)) = FILES.iter().find(|(name, _)| *name == wanted) else {
        return Err(ApiError::not_found("no such file"));
    };
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(CONTENT_TYPE, content_type)], text).into_response())
}

pub(crate) async fn openapi(_: ApiRequest) -> ApiResult<Response> {
    Ok(json_response(&OPENAPI))
}
