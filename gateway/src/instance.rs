//! Instance names, and the resource names that start with one.

use headrace_client::limits::MAX_NAME_BYTES;
use tonic::Status;

/// The words that end the instance in a resource name.
const KEYWORDS: [&str; 7] = [
    "blobs",
    "uploads",
    "actions",
    "actionResults",
    "operations",
    "capabilities",
    "compressed-blobs",
];

pub(crate) fn check(instance: &str) -> Result<(), Status> {
    let fault = if instance.len() > MAX_NAME_BYTES {
        format!("is longer than {MAX_NAME_BYTES} bytes")
    } else if instance.contains(char::is_control) {
        "has a control character".into()
    } else if let Some(word) = instance.split('/').find(|segment| KEYWORDS.contains(segment)) {
        format!("has the reserved segment {word:?}")
    } else {
        return Ok(());
    };
    Err(Status::invalid_argument(format!("instance name {} {fault}", quoted(instance))))
}

/// Splits a resource name into its instance and the rest, which starts with a keyword.
pub(crate) fn split(name: &str) -> Option<(&str, &str)> {
    let mut at = 0;
    for segment in name.split('/') {
        if KEYWORDS.contains(&segment) {
            return Some((&name[..at.max(1) - 1], &name[at..]));
        }
        at += segment.len() + 1;
    }
    None
}

/// A client's text for an error message, which travels in a header of limited size.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(300)])
}
