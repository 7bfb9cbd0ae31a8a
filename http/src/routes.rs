//! Every route, with the role that it needs and the input that it reads, if any.
//! `web/openapi/api.yaml` describes the same list. The HTTP cache is not in it: its paths and
//! methods are those that build tools dictate.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Request};
use axum::http::Method;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, any, on};
use axum::{Router, middleware};
use futures_util::future::BoxFuture;
use serde_json::Value;

use crate::access::RequiredRole;
use crate::api::{
    actions, builds, cluster, jobs, leases, queues, routing, schedules, sets, workers,
};
use crate::error::{ApiError, ApiResult, json_response};
use crate::request::{ApiRequest, Input, read_body};
use crate::{AppState, access, assets, browser, cache, health, metrics};

struct Route {
    method: Method,
    path: &'static str,
    role: RequiredRole,
    input: Input,
    handler: fn(ApiRequest) -> BoxFuture<'static, ApiResult<Response>>,
}

/// What a handler may return.
trait HandlerOutput {
    fn response(self) -> Response;
}

impl HandlerOutput for Value {
    fn response(self) -> Response {
        json_response(&self)
    }
}

impl HandlerOutput for Response {
    fn response(self) -> Response {
        self
    }
}

macro_rules! routes {
    (@input) => { Input::Nothing };
    (@input $input:ident) => { Input::$input };
    ($($method:ident $path:literal $role:ident $handler:path $(, $input:ident)?;)+) => {
        &[$(Route {
            method: Method::$method,
            path: $path,
            role: RequiredRole::$role,
            input: routes!(@input $($input)?),
            handler: |request| Box::pin(async { $handler(request).await.map(HandlerOutput::response) }),
        }),+]
    };
}

/// The routes of every server.
static MONITORING: &[Route] = routes! {
    GET "/healthz" Public health::live;
    GET "/readyz" Public health::ready;
    GET "/metrics" ReadOnly metrics::scrape;
};

/// The routes of an engine or a gateway.
static API: &[Route] = routes! {
    GET "/api/v1/openapi.json" Public assets::openapi;
    GET "/api/v1/whoami" AnyToken access::whoami;

    POST "/api/v1/jobs" Producer jobs::enqueue, Body;
    POST "/api/v1/batches" Producer jobs::enqueue_batch, Body;
    GET "/api/v1/jobs" ReadOnly jobs::list, Query;
    GET "/api/v1/jobs/{name}" ReadOnly jobs::show, Query;
    GET "/api/v1/jobs/{name}/action" ReadOnly actions::show;
    POST "/api/v1/jobs/{name}/cancel" Producer jobs::cancel;
    POST "/api/v1/jobs/{name}/rerun" Producer jobs::rerun;
    POST "/api/v1/jobs/{name}/priority" Producer jobs::prioritize, Body;
    POST "/api/v1/jobs/{name}/force" Admin jobs::force;
    GET "/api/v1/events" ReadOnly jobs::events, Query;

    POST "/api/v1/claims" Worker leases::claim, Body;
    POST "/api/v1/heartbeats" Worker leases::heartbeat, Body;
    POST "/api/v1/jobs/{name}/renew" Worker leases::renew, Body;
    POST "/api/v1/jobs/{name}/complete" Worker leases::complete, Body;
    POST "/api/v1/jobs/{name}/fail" Worker leases::fail, Body;
    POST "/api/v1/jobs/{name}/release" Worker leases::release, Body;
    POST "/api/v1/jobs/{name}/snooze" Worker leases::snooze, Body;

    GET "/api/v1/queues" ReadOnly queues::list, Query;
    GET "/api/v1/queues/{name}" ReadOnly queues::show;
    POST "/api/v1/queues/{name}/pause" Admin queues::pause;
    POST "/api/v1/queues/{name}/resume" Admin queues::resume;
    GET "/api/v1/history" ReadOnly queues::history, Query;
    GET "/api/v1/workers" ReadOnly workers::list, Query;
    GET "/api/v1/workers/{name}" ReadOnly workers::show;
    PUT "/api/v1/workers/{name}/quarantine" Admin workers::quarantine;
    DELETE "/api/v1/workers/{name}/quarantine" Admin workers::lift_quarantine;
    POST "/api/v1/reload" Admin routing::reload;
    POST "/api/v1/migrate" Admin routing::migrate, Body;

    GET "/api/v1/sets" ReadOnly sets::list, Query;
    GET "/api/v1/sets/{name}" ReadOnly sets::show;
    GET "/api/v1/sets/{name}/graph" ReadOnly sets::graph;
    POST "/api/v1/sets/{name}/seal" Producer sets::seal;
    POST "/api/v1/sets/{name}/cancel" Producer sets::cancel;
    POST "/api/v1/sets/{name}/priority" Producer sets::prioritize, Body;

    GET "/api/v1/cluster" ReadOnly cluster::show;

    GET "/api/v1/schedules" ReadOnly schedules::list, Query;
    PUT "/api/v1/schedules/{name}" Admin schedules::put, Body;
    DELETE "/api/v1/schedules/{name}" Admin schedules::delete;

    GET "/api/v1/builds" ReadOnly builds::list, Query;
    GET "/api/v1/builds/{name}" ReadOnly builds::show;
};

static DASHBOARD: &[Route] = routes! {
    GET "/" Public assets::file, Link;
    GET "/assets/{*name}" Public assets::file, Link;
};

pub(crate) fn router(app: &Arc<AppState>) -> Router {
    let tables =
        if app.components.has_api() { &[MONITORING, API, DASHBOARD][..] } else { &[MONITORING] };
    let mut router = Router::new();
    for route in tables.iter().copied().flatten() {
        let method = MethodFilter::try_from(route.method.clone()).expect("a standard method");
        let app = app.clone();
        let handler = move |incoming| async move {
            let response = handle(route, app.clone(), incoming).await.into_response();
            app.responses.count(response.status());
            response
        };
        router = router.route(route.path, on(method, handler));
    }
    if let Some(cache) = app.cache.clone() {
        let app = app.clone();
        let handler = any(move |incoming| async move {
            let response = cache.handle(&app.authorizer, incoming).await;
            app.responses.count(response.status());
            response
        });
        for path in cache::PATHS {
            router = router.route(path, handler.clone());
        }
    }
    let wrong_method = async |method: Method| ApiError::wrong_method(method.as_str());
    router
        .fallback(async || ApiError::not_found("no such path; in a name, write / as %2F"))
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::map_response(browser::add_security_headers))
}

/// The only way to a route's handler. Nothing of the body is read before the caller is authorized.
async fn handle(route: &Route, app: Arc<AppState>, incoming: Request) -> ApiResult<Response> {
    let (mut head, body) = incoming.into_parts();
    let caller = app.authorizer.authorize(&head.headers, route.role).await?;
    let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let mut query: Vec<_> = query.into_owned().collect();
    let mut name = String::new();
    if route.path.contains('{') {
        let path = Path::<String>::from_request_parts(&mut head, &()).await;
        name = path.map_err(ApiError::invalid)?.0;
        // A URL cannot have `.` or `..` as a segment, though a name can be either.
        if let Some(at) = query.iter().position(|(key, _)| key == "name" && name == "-") {
            name = query.remove(at).1;
        }
    }
    let peer = head.extensions.get::<SocketAddr>().expect("the listener adds it").ip();
    // Otherwise anyone could tie up the memory for bodies through a route that needs no token.
    let body = if route.role == RequiredRole::Public { Body::empty() } else { body };
    let (body, _memory) = read_body(body).await?;
    if route.role == RequiredRole::Admin {
        let (method, path, token) = (route.method.as_str(), route.path, caller.name());
        tracing::info!(method, path, ?name, token, %peer, "an admin's request");
    }
    let request = ApiRequest { app, caller, peer, name, query, body };
    request.refuse_unread(route.input)?;
    (route.handler)(request).await
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::{API, Input, MONITORING, assets};

    #[test]
    fn the_description_has_exactly_these_routes_and_roles() {
        let served: BTreeSet<_> = (MONITORING.iter().chain(API))
            .map(|route| format!("{} {} {}", route.method, route.path, route.role.as_str()))
            .collect();
        let mut described = BTreeSet::new();
        for (path, item) in assets::OPENAPI["paths"].as_object().unwrap() {
            for (method, operation) in item.as_object().unwrap() {
                if method != "parameters" {
                    let role = operation["x-role"].as_str().unwrap();
                    described.insert(format!("{} {path} {role}", method.to_uppercase()));
                }
            }
        }
        assert_eq!(served, described);
    }

    #[test]
    fn each_route_reads_the_input_that_is_described() {
        for route in MONITORING.iter().chain(API) {
            let method = route.method.as_str().to_lowercase();
            let operation = &assets::OPENAPI["paths"][route.path][method];
            let has = |key| operation.get(key).is_some();
            assert_eq!(
                (route.input == Input::Query, route.input == Input::Body),
                (has("parameters"), has("requestBody")),
                "{} {}",
                route.method,
                route.path
            );
        }
    }
}
