//! What keeps other sites from using a visitor's browser against this server.

use std::net::{Ipv4Addr, Ipv6Addr};

use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;

use crate::error::{ApiError, ApiResult};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// Stops DNS rebinding: a page whose own name was pointed at this server still sends that name.
pub(crate) fn check_host(headers: &HeaderMap, names: &[String]) -> ApiResult<()> {
    // Only a client that is no browser can leave it out.
    let Some(authority) = text(headers, "host") else { return Ok(()) };
    let without_port = authority.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = without_port.map_or(authority, |(host, _)| host);
    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let is_address = host.parse::<Ipv4Addr>().is_ok()
        || bracketed.is_some_and(|host| host.parse::<Ipv6Addr>().is_ok());
    if is_address || names.iter().any(|name| name.eq_ignore_ascii_case(host)) {
        return Ok(());
    }
    Err(ApiError::forbidden(format!(
        "this server does not answer to the name {host:?}; if it should, add it with --http-host"
    )))
}

/// Stops a request that a page of another origin made. Other clients send neither header.
pub(crate) fn check_origin(headers: &HeaderMap) -> ApiResult<()> {
    let own = match (text(headers, "sec-fetch-site"), text(headers, "origin")) {
        (Some(site), _) => matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            origin.split_once("://").is_some_and(|(_, host)| Some(host) == text(headers, "host"))
        }
        (None, None) => true,
    };
    if own { Ok(()) } else { Err(ApiError::forbidden("requests from other sites are refused")) }
}

/// Stops a write that any page made, even one of this origin: browsers name the page's origin in
/// every such request.
pub(crate) fn refuse_pages(headers: &HeaderMap) -> ApiResult<()> {
    match headers.contains_key(header::ORIGIN) {
        true => Err(ApiError::forbidden("a web page may not write to the cache")),
        false => Ok(()),
    }
}

/// A handler may have set a stricter policy.
pub(crate) async fn add_security_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("cross-origin-resource-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        headers.entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}
