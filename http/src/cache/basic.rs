//! Basic authentication, which is all that Gradle has.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

/// The password in the value of an `Authorization` header. The user's name means nothing.
pub(crate) fn password(authorization: &str) -> Option<String> {
    let (scheme, encoded) = authorization.trim().split_once(' ')?;
    let pair = STANDARD.decode(scheme.eq_ignore_ascii_case("basic").then_some(encoded)?.trim());
    let pair = pair.ok()?;
    // Clients differ in how they encode a name that is not ASCII.
    let colon = pair.iter().position(|&byte| byte == b':')?;
    String::from_utf8(pair[colon + 1..].to_vec()).ok()
}
