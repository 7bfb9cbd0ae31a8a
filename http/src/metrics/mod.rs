//! `/metrics`: each server reports on the components that it runs.

mod cache;
mod components;
mod queues;
mod text;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use headrace_engine::Health;

pub(crate) use self::queues::QueueLabels;
use self::text::PrometheusText;
use crate::PROBE_TIMEOUT;
use crate::error::ApiResult;
use crate::request::ApiRequest;

const CLASSES: [&str; 3] = ["2xx", "4xx", "5xx"];

/// Responses by the class of their status.
#[derive(Default)]
pub(crate) struct ResponseCounts([AtomicU64; 3]);

impl ResponseCounts {
    pub(crate) fn count(&self, status: StatusCode) {
        let class = usize::from(status.as_u16() >= 400) + usize::from(status.is_server_error());
        self.0[class].fetch_add(1, Relaxed);
    }
}

pub(crate) async fn scrape(request: ApiRequest) -> ApiResult<Response> {
    let (app, mut text) = (&request.app, PrometheusText::default());
    let failure = app.why_not_ready().await;
    text.family("build_info", "Always 1, labelled with the release.")
        .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    text.family("ready", "Whether the server is ready.").value(u8::from(failure.is_none()));
    text.family("http_responses_total", "HTTP responses, by the class of their status.");
    for (class, count) in CLASSES.into_iter().zip(&app.responses.0) {
        text.sample(&[("status", class)], count.load(Relaxed));
    }

    if let Some(handle) = &app.components.engine {
        components::engine(
            &mut text,
            handle.health(),
            &tokio::task::block_in_place(|| handle.stats()),
        );
        components::cluster(&mut text, &handle.cluster());
    }
    // Only a leader reports the jobs, so that a sum over a cluster's nodes counts each once.
    if matches!(app.engine_health(), Some(Health::Serving | Health::DiskFull)) {
        let engine = app.authorizer.engine.with_timeout(PROBE_TIMEOUT);
        // A figure that is left out is better than a stale one, or than no scrape at all.
        let (queues, workers, schedules) =
            tokio::join!(app.queues(&engine), app.workers(&engine), engine.schedules());
        if let Ok(queues) = queues {
            queues::write(&mut text, &app.labels.bound(&queues), queues.len());
        }
        if let Ok(workers) = workers {
            components::workers(&mut text, &workers);
        }
        if let Ok(schedules) = schedules {
            let failing = schedules.iter().filter(|it| !it.last_error.is_empty()).count() as u64;
            text.family("schedules", "Schedules, by whether their last tick was refused.")
                .by("state", &[("ok", schedules.len() as u64 - failing), ("failing", failing)]);
        }
    }
    if let Some(gateway) = &app.components.gateway {
        components::gateway(&mut text, &gateway.activity.total(), &gateway.store.usage());
        components::store(&mut text, &gateway.store, gateway.activity.shortage());
        components::memory(&mut text, gateway.memory.usage());
    }
    if let Some(cache) = &app.cache {
        cache::write(&mut text, &cache.counts);
    }
    if let Some(meter) = &app.components.executor {
        components::executor(&mut text, &meter.counts());
    }
    let content_type = "text/plain; version=0.0.4; charset=utf-8";
    Ok(([(header::CONTENT_TYPE, content_type)], text.out).into_response())
}
