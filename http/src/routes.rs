//! Every route, with the role that it needs. `web/openapi/api.yaml` describes the same list.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Request};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Router, middleware};
use futures_util::future::BoxFuture;
use serde_json::Value;

use crate::access::Need;
use crate::api::{actions, builds, cluster, fleet, jobs, leases, schedules, sets};
use crate::call::{Call, read_body};
use crate::error::{ApiError, Reply, json_response};
use crate::{App, access, assets, browser, health, metrics};

struct Route {
    method: Method,
    path: &'static str,
    need: Need,
    handler: fn(Call) -> BoxFuture<'static, Reply<Response>>,
}

/// What a handler may return.
trait Answer {
    fn response(self) -> Response;
}

impl Answer for Value {
    fn response(self) -> Response {
        json_response(&self)
    }
}

impl Answer for Response {
    fn response(self) -> Response {
        self
    }
}

macro_rules! routes {
    ($($method:ident $path:literal $need:ident $handler:path;)+) => {
        &[$(Route {
            method: Method::$method,
            path: $path,
            need: Need::$need,
            handler: |call| Box::pin(async { $handler(call).await.map(Answer::response) }),
        }),+]
    };
}

/// Those of every server.
static OPERATIONS: &[Route] = routes! {
    GET "/healthz" Nothing health::live;
    GET "/readyz" Nothing health::ready;
    GET "/metrics" Read metrics::scrape;
};

/// Those of an engine or a gateway.
static API: &[Route] = routes! {
    GET "/api/v1/openapi.json" Nothing assets::openapi;
    GET "/api/v1/whoami" Token access::whoami;

    POST "/api/v1/jobs" Produce jobs::enqueue;
    POST "/api/v1/batches" Produce jobs::enqueue_batch;
    GET "/api/v1/jobs" Read jobs::list;
    GET "/api/v1/jobs/{name}" Read jobs::show;
    GET "/api/v1/jobs/{name}/action" Read actions::show;
    POST "/api/v1/jobs/{name}/cancel" Produce jobs::cancel;
    POST "/api/v1/jobs/{name}/rerun" Produce jobs::rerun;
    POST "/api/v1/jobs/{name}/priority" Produce jobs::prioritize;
    POST "/api/v1/jobs/{name}/force" Admin jobs::force;
    GET "/api/v1/events" Read jobs::events;

    POST "/api/v1/claims" Work leases::claim;
    POST "/api/v1/heartbeats" Work leases::heartbeat;
    POST "/api/v1/jobs/{name}/renew" Work leases::renew;
    POST "/api/v1/jobs/{name}/complete" Work leases::complete;
    POST "/api/v1/jobs/{name}/fail" Work leases::fail;
    POST "/api/v1/jobs/{name}/release" Work leases::release;

    GET "/api/v1/queues" Read fleet::queues;
    GET "/api/v1/queues/{name}" Read fleet::queue;
    POST "/api/v1/queues/{name}/pause" Admin fleet::pause;
    POST "/api/v1/queues/{name}/resume" Admin fleet::resume;
    GET "/api/v1/history" Read fleet::history;
    GET "/api/v1/workers" Read fleet::workers;
    GET "/api/v1/workers/{name}" Read fleet::worker;
    PUT "/api/v1/workers/{name}/quarantine" Admin fleet::quarantine;
    DELETE "/api/v1/workers/{name}/quarantine" Admin fleet::lift_quarantine;
    POST "/api/v1/reload" Admin fleet::reload;
    POST "/api/v1/migrate" Admin fleet::migrate;

    GET "/api/v1/sets" Read sets::list;
    GET "/api/v1/sets/{name}" Read sets::show;
    GET "/api/v1/sets/{name}/graph" Read sets::graph;
    POST "/api/v1/sets/{name}/seal" Produce sets::seal;
    POST "/api/v1/sets/{name}/cancel" Produce sets::cancel;
    POST "/api/v1/sets/{name}/priority" Produce sets::prioritize;

    GET "/api/v1/cluster" Read cluster::show;

    GET "/api/v1/schedules" Read schedules::list;
    PUT "/api/v1/schedules/{name}" Admin schedules::put;
    DELETE "/api/v1/schedules/{name}" Admin schedules::delete;

    GET "/api/v1/builds" Read builds::list;
    GET "/api/v1/builds/{name}" Read builds::show;
};

static DASHBOARD: &[Route] = routes! {
    GET "/" Nothing assets::file;
    GET "/assets/{*name}" Nothing assets::file;
};

pub(crate) fn router(app: &Arc<App>) -> Router {
    let tables =
        if app.parts.has_api() { &[OPERATIONS, API, DASHBOARD][..] } else { &[OPERATIONS] };
    let mut router = Router::new();
    for route in tables.iter().copied().flatten() {
        let method = MethodFilter::try_from(route.method.clone()).expect("a standard method");
        let app = app.clone();
        let handler = move |request| async move {
            let response = answer(route, app.clone(), request).await.into_response();
            app.responses.count(response.status());
            response
        };
        router = router.route(route.path, on(method, handler));
    }
    let wrong_method = async |method: Method| {
        let cause = format!("this path does not take {method}; see the Allow header");
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "invalid", cause)
    };
    router
        .fallback(async || ApiError::not_found("no such path; in a name, write / as %2F"))
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::map_response(browser::harden))
}

/// The only way to a handler. Nothing of the body is read before the caller is admitted.
async fn answer(route: &Route, app: Arc<App>, request: Request) -> Reply<Response> {
    let (mut head, body) = request.into_parts();
    let caller = app.gate.admit(&head.headers, route.need)?;
    let query = head.uri.query().unwrap_or_default().to_owned();
    let mut name = String::new();
    if route.path.contains('{') {
        let path = Path::<String>::from_request_parts(&mut head, &()).await;
        name = path.map_err(ApiError::invalid)?.0;
        // A URL cannot have `.` or `..` as a segment, though a name can be either.
        let mut pairs = form_urlencoded::parse(query.as_bytes());
        if let Some((_, given)) = pairs.find(|(key, _)| key == "name" && name == "-") {
            name = given.into();
        }
    }
    let peer = head.extensions.get::<SocketAddr>().expect("the listener adds it").ip();
    // Otherwise anyone could tie up the memory for bodies through a route that needs no token.
    let body = if route.method == Method::GET { Body::empty() } else { body };
    let (body, _memory) = read_body(body).await?;
    if route.need == Need::Admin {
        let (method, path, token) = (route.method.as_str(), route.path, caller.name());
        tracing::info!(method, path, ?name, token, %peer, "an admin's request");
    }
    (route.handler)(Call { app, caller, peer, name, query, body }).await
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::{API, OPERATIONS, assets};

    #[test]
    fn the_description_has_exactly_these_routes_and_roles() {
        let served: BTreeSet<_> = (OPERATIONS.iter().chain(API))
            .map(|route| format!("{} {} {}", route.method, route.path, route.need.as_str()))
            .collect();
        let mut described = BTreeSet::new();
        for (path, item) in assets::DESCRIPTION["paths"].as_object().unwrap() {
            for (method, operation) in item.as_object().unwrap() {
                if method != "parameters" {
                    let role = operation["x-role"].as_str().unwrap();
                    described.insert(format!("{} {path} {role}", method.to_uppercase()));
                }
            }
        }
        assert_eq!(served, described);
    }
}
