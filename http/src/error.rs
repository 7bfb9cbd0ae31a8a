//! A refused request: a status, a code for programs and a cause for people.

use std::fmt::Display;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use headrace_client::{Error, Refusal, RefusalKind};
use serde_json::{Value, json};

pub(crate) type ApiResult<T = Value> = Result<T, ApiError>;

#[derive(Debug)]
pub(crate) struct ApiError {
    pub(crate) status: StatusCode,
    code: &'static str,
    pub(crate) message: String,
}

impl ApiError {
    pub(crate) fn new(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        Self { status, code, message: message.to_string() }
    }

    pub(crate) fn refused(kind: RefusalKind, message: impl Display) -> Self {
        let (status, code) = match kind {
            RefusalKind::Invalid => (StatusCode::BAD_REQUEST, "invalid"),
            RefusalKind::Unauthenticated => (StatusCode::UNAUTHORIZED, "unauthenticated"),
            RefusalKind::Forbidden => (StatusCode::FORBIDDEN, "forbidden"),
            RefusalKind::NotFound => (StatusCode::NOT_FOUND, "not-found"),
            RefusalKind::Conflict => (StatusCode::CONFLICT, "conflict"),
            RefusalKind::LeaseLost => (StatusCode::GONE, "lease-lost"),
            RefusalKind::Unroutable => (StatusCode::UNPROCESSABLE_ENTITY, "unroutable"),
            RefusalKind::Full => (StatusCode::TOO_MANY_REQUESTS, "full"),
            RefusalKind::Unsupported => (StatusCode::NOT_IMPLEMENTED, "unsupported"),
            RefusalKind::OutcomeUnknown => (StatusCode::GATEWAY_TIMEOUT, "outcome-unknown"),
            _ => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
        };
        Self::new(status, code, message)
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::refused(RefusalKind::Invalid, message)
    }

    pub(crate) fn not_found(message: impl Display) -> Self {
        Self::refused(RefusalKind::NotFound, message)
    }

    pub(crate) fn forbidden(message: impl Display) -> Self {
        Self::refused(RefusalKind::Forbidden, message)
    }

    pub(crate) fn wrong_method(method: &str) -> Self {
        let cause = format!("this path does not take {method}; see the Allow header");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "invalid", cause)
    }
}

impl From<headrace_cas::Error> for ApiError {
    fn from(error: headrace_cas::Error) -> Self {
        match error {
            headrace_cas::Error::Invalid(_) => Self::invalid(error),
            headrace_cas::Error::Full(_) => {
                Self::new(StatusCode::INSUFFICIENT_STORAGE, "full", error)
            }
            _ => Self::refused(RefusalKind::Unavailable, error),
        }
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        Self::refused(refusal.kind, refusal.message)
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Refused(refusal) => refusal.kind,
            Error::OutcomeUnknown(_) | Error::Protocol(_) => RefusalKind::OutcomeUnknown,
            _ => RefusalKind::Unavailable,
        };
        Self::refused(kind, error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let body = json_response(&json!({"error": self.code, "message": self.message}));
        let mut response = (self.status, body).into_response();
        let (name, value) = match self.status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                (header::RETRY_AFTER, "1")
            }
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}

pub(crate) fn json_response(body: &Value) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], format!("{body}\n")).into_response()
}
