//! As much WebDAV as sccache needs. It asks about a key's folders before it writes the key, so
//! every folder is said to exist, and to be empty.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

/// Clients require a time, and the store keeps none.
const MODIFIED: &str = "Thu, 01 Jan 1970 00:00:00 GMT";

/// The answer to `PROPFIND`, for a value of this size or else for a folder.
pub(super) fn properties(path: &str, size_bytes: Option<u64>) -> Response {
    let href = path.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let kind = match size_bytes {
        Some(bytes) => format!("<D:resourcetype/><D:getcontentlength>{bytes}</D:getcontentlength>"),
        None => "<D:resourcetype><D:collection/></D:resourcetype>".into(),
    };
    let body = format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n\
         <D:multistatus xmlns:D=\"DAV:\"><D:response><D:href>{href}</D:href><D:propstat>\
         <D:prop>{kind}<D:getlastmodified>{MODIFIED}</D:getlastmodified></D:prop>\
         <D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>\n"
    );
    (StatusCode::MULTI_STATUS, [(header::CONTENT_TYPE, "application/xml")], body).into_response()
}
