//! The dashboard's files and the API's description, built into the binary.

use std::sync::LazyLock;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde_json::{Map, Value};

use crate::call::Call;
use crate::error::{ApiError, Reply, json_response};

macro_rules! files {
    ($($name:literal)+) => { &[$(($name, include_str!(concat!("../web/assets/", $name)))),+] };
}

const FILES: &[(&str, &str)] = files![
    "index.html" "icon.svg" "layout.css" "parts.css"
    "api.js" "chart.js" "controls.js" "dom.js" "format.js" "graph.js" "keys.js" "main.js" "parts.js"
    "pages/action.js" "pages/builds.js" "pages/cluster.js" "pages/job.js" "pages/jobs.js"
    "pages/queues.js" "pages/schedules.js" "pages/workers.js" "pages/workflows.js"
];

pub(crate) static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    let read = |yaml| serde_saphyr::from_str::<Map<_, _>>(yaml).expect("a test reads it");
    let mut schemas = read(include_str!("../web/openapi/requests.yaml"));
    schemas.extend(read(include_str!("../web/openapi/replies.yaml")));
    let mut api = Value::from(read(include_str!("../web/openapi/api.yaml")));
    api["components"]["schemas"] = schemas.into();
    api
});

pub(crate) async fn file(call: Call) -> Reply<Response> {
    let wanted = if call.name.is_empty() { "index.html" } else { &call.name };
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

pub(crate) async fn openapi(_: Call) -> Reply<Response> {
    Ok(json_response(&DESCRIPTION))
}
