//! The HTTP cache beneath `/cache/`: a front on the gateway's store for Bazel, ccache, sccache,
//! Gradle and any other tool that keeps values under keys.

mod basic;
mod counts;
mod limits;
mod path;
mod read;
mod request_body;
mod values;
mod webdav;
mod write;

use std::sync::Arc;

use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use headrace_access::Permission;
use headrace_cas::Store;
use headrace_client::Refusal;
use headrace_gateway::{Activity, Memory};

pub(crate) use self::counts::Counts;
use self::limits::Limits;
use self::path::Target;
use self::request_body::RequestBody;
use self::values::Values;
use crate::access::Authorizer;
use crate::browser;
use crate::error::{ApiError, ApiResult};

/// The patterns that together match every path of the cache.
pub(crate) const PATHS: [&str; 3] = ["/cache", "/cache/", "/cache/{*rest}"];
/// Bazel's paths have no instance name, so they reach the unnamed instance.
const INSTANCE: &str = "";
/// Should a browser show a value after all, it gets no script and an origin of its own.
const POLICY: &str = "sandbox; default-src 'none'; frame-ancestors 'none'";

pub(crate) struct Cache {
    store: Store,
    activity: Activity,
    limits: Limits,
    pub(crate) counts: Counts,
}

impl Cache {
    pub(crate) fn new(store: Store, activity: Activity, memory: &Memory) -> Self {
        Self { store, activity, limits: Limits::new(memory), counts: Counts::default() }
    }

    fn values<'a>(&'a self, tenant: &'a str) -> Values<'a> {
        Values { store: &self.store, tenant }
    }

    pub(crate) async fn handle(
        self: &Arc<Self>,
        authorizer: &Authorizer,
        request: Request,
    ) -> Response {
        let (head, body) = request.into_parts();
        let mut body = RequestBody::new(&head.headers, body);
        let outcome = self.answer(authorizer, &head, &mut body).await;
        body.discard();
        if let Err(refusal) = &outcome
            && refusal.status == StatusCode::INSUFFICIENT_STORAGE
        {
            self.activity.note_refusal(&refusal.message);
        }
        let mut response = outcome.into_response();
        let is_unauthenticated = response.status() == StatusCode::UNAUTHORIZED;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
        if is_unauthenticated {
            // Basic comes first, for clients that read only one challenge.
            let challenge = HeaderValue::from_static;
            headers.insert(header::WWW_AUTHENTICATE, challenge("Basic realm=\"Headrace cache\""));
            headers.append(header::WWW_AUTHENTICATE, challenge("Bearer realm=\"Headrace cache\""));
        }
        response
    }

    /// Nothing of the body is kept before the caller is authorized.
    async fn answer(
        self: &Arc<Self>,
        authorizer: &Authorizer,
        head: &Parts,
        body: &mut RequestBody,
    ) -> ApiResult<Response> {
        let (method, path) = (head.method.as_str(), head.uri.path());
        let only_reads = matches!(method, "GET" | "HEAD" | "PROPFIND");
        if !only_reads {
            browser::refuse_pages(&head.headers)?;
        }
        let authorization = head.headers.get(header::AUTHORIZATION);
        let password = authorization.and_then(|value| basic::password(value.to_str().ok()?));
        let caller = authorizer.cache_caller(&head.headers, password.as_deref())?;
        let target = Target::parse(path).map_err(ApiError::invalid)?;
        let needed = match target {
            _ if only_reads => Permission::ReadCache,
            Target::Blob(_) => Permission::WriteBlobs,
            // Nobody can check a value, so its readers trust it as they do a result.
            _ => Permission::WriteResults,
        };
        caller.require(needed).map_err(Refusal::from)?;
        let tenant = caller.group().unwrap_or_default();
        match (method, &target) {
            ("GET" | "HEAD", _) => self.read(tenant, &target, method == "GET").await,
            ("PUT", _) => {
                write::check_headers(&head.headers)?;
                match &target {
                    Target::Result(action) => self.put_result(*action, body).await?,
                    Target::Blob(hash) => self.put_blob(*hash, body).await?,
                    Target::Value(key) => self.put_value(tenant, key, body).await?,
                    Target::Folder => {
                        return Err(ApiError::invalid("a value's path is /cache/NAME/KEY"));
                    }
                }
                self.counts.count_write(&target, body.received_bytes);
                Ok(StatusCode::OK.into_response())
            }
            ("DELETE", Target::Value(key)) => {
                let _turn = self.limits.lookup().await?;
                self.values(tenant).delete(key).await?;
                Ok(StatusCode::NO_CONTENT.into_response())
            }
            ("PROPFIND", Target::Value(_)) => match self.find(tenant, &target).await? {
                Some(content) => Ok(webdav::properties(path, Some(content.size_bytes()))),
                None => Err(ApiError::not_found("not in the cache")),
            },
            ("PROPFIND", Target::Folder) => Ok(webdav::properties(path, None)),
            ("MKCOL", Target::Value(_) | Target::Folder) => Ok(StatusCode::CREATED.into_response()),
            _ => Ok(wrong_method(method, &target)),
        }
    }
}

fn wrong_method(method: &str, target: &Target) -> Response {
    let allowed = match target {
        Target::Result(_) | Target::Blob(_) => "GET, HEAD, PUT",
        Target::Value(_) => "GET, HEAD, PUT, DELETE, PROPFIND, MKCOL",
        Target::Folder => "PROPFIND, MKCOL",
    };
    ([(header::ALLOW, allowed)], ApiError::wrong_method(method)).into_response()
}
