//! The forms that values take. An error says what was expected and never quotes the value, which
//! may be a secret.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;

pub(super) type Parsed<T> = Result<T, &'static str>;
pub(super) type Variables = Vec<(String, String)>;

const MAX_REFERENCE_BYTES: usize = 1024;
const MAX_TAG_BYTES: usize = 128;

/// A number such as `2`, `0.5` or `1e9`, times `unit`, rounded up.
fn scaled(number: &str, unit: u64) -> Option<u64> {
    if let Ok(whole) = number.parse::<u64>() {
        return whole.checked_mul(unit);
    }
    let plain = number.starts_with(|c: char| c.is_ascii_digit() || c == '.');
    // Less a trifle, or the binary fraction nearest to 1.1 would make 1101 thousandths.
    let amount =
        (number.parse::<f64>().ok().filter(|_| plain)? * unit as f64 * (1.0 - 1e-15)).ceil();
    (amount < u64::MAX as f64).then_some(amount as u64)
}

pub(super) fn count(text: &str) -> Parsed<u64> {
    scaled(text.trim(), 1).ok_or("a number")
}

/// In thousandths.
pub(super) fn thousandths(text: &str) -> Parsed<u64> {
    scaled(text.trim(), 1000).ok_or("a number")
}

/// In thousandths of a core.
pub(super) fn cores(text: &str) -> Parsed<u64> {
    let millis = text.trim().strip_suffix('m').map_or_else(|| thousandths(text), count);
    millis.or(Err("a number of cores, such as 2, 0.5 or 500m"))
}

/// Every unit is a power of 1024, as in BuildBuddy.
pub(super) fn bytes(text: &str) -> Parsed<u64> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let power = match &*text[number.len()..].to_ascii_lowercase() {
        "" | "b" => Some(0),
        "k" | "kb" | "ki" | "kib" => Some(1),
        "m" | "mb" | "mi" | "mib" => Some(2),
        "g" | "gb" | "gi" | "gib" => Some(3),
        "t" | "tb" | "ti" | "tib" => Some(4),
        _ => None,
    };
    let bytes = power.and_then(|power| scaled(number.trim_end(), 1 << (10 * power)));
    bytes.ok_or("a size, such as 512MB, 4GB or 1e9")
}

/// Bazel counts `resources:memory` in megabytes, and no action fits in under a million bytes.
pub(super) fn bytes_or_megabytes(text: &str) -> Parsed<u64> {
    match count(text) {
        Ok(megabytes @ ..1_000_000) => Ok(megabytes << 20),
        _ => bytes(text),
    }
}

/// As Go writes them: `90s`, `1.5h`, `1h30m`.
pub(super) fn duration(text: &str) -> Parsed<Duration> {
    const EXPECTED: &str = "a duration, such as 30s, 15m or 1h30m";
    let (mut rest, mut total_ns) = (text.trim(), 0_u64);
    while rest != "0" || total_ns > 0 {
        let (number, tail) = rest.split_at(rest.find(char::is_alphabetic).ok_or(EXPECTED)?);
        rest = tail.trim_start_matches(char::is_alphabetic);
        let unit_ns = match &tail[..tail.len() - rest.len()] {
            "ns" => 1,
            "us" | "µs" => 1_000,
            "ms" => 1_000_000,
            "s" => 1_000_000_000,
            "m" => 60_000_000_000,
            "h" => 3_600_000_000_000,
            _ => return Err(EXPECTED),
        };
        let sum = scaled(number, unit_ns).and_then(|part| total_ns.checked_add(part));
        total_ns = sum.ok_or(EXPECTED)?;
        if rest.is_empty() {
            break;
        }
    }
    Ok(Duration::from_nanos(total_ns))
}

pub(super) fn boolean(text: &str) -> Parsed<bool> {
    match &*text.trim().to_ascii_lowercase() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("true or false"),
    }
}

/// A reference with its `docker://`. The executor that pulls the image judges the finer points.
pub(super) fn image(text: &str) -> Parsed<&str> {
    const EXPECTED: &str = "`none` or docker://[HOST/]NAME[:TAG][@sha256:HEX], NAME in lower case";
    let made_of = |text: &str, others: &str| {
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
    };
    let reference = text.strip_prefix("docker://").ok_or(EXPECTED)?;
    let (rest, digest) = reference.split_once('@').map_or((reference, None), |(a, b)| (a, Some(b)));
    let is_host = |first: &str| first.contains(['.', ':']) || first == "localhost";
    let (host, rest) = match rest.split_once('/') {
        Some((host, rest)) if is_host(host) => (Some(host), rest),
        _ => (None, rest),
    };
    let (name, tag) = rest.split_once(':').map_or((rest, None), |(name, tag)| (name, Some(tag)));
    let is_digest = |digest: &str| {
        let is_hex = |hex: &str| hex.bytes().all(|byte| byte.is_ascii_hexdigit());
        matches!(digest.split_once(':'), Some((function, hex))
            if matches!((function, hex.len()), ("sha256", 64) | ("sha512", 128)) && is_hex(hex))
    };
    let valid = reference.len() <= MAX_REFERENCE_BYTES
        && host.is_none_or(|host| made_of(host, ".-_:[]"))
        && name.split('/').all(|part| made_of(part, "._-") && !part.starts_with('.'))
        && !name.contains(char::is_uppercase)
        && tag.is_none_or(|tag| made_of(tag, "._-") && tag.len() <= MAX_TAG_BYTES)
        && digest.is_none_or(is_digest);
    valid.then_some(text).ok_or(EXPECTED)
}

pub(super) fn variable(name: &str, value: &str) -> Parsed<(String, String)> {
    if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
        return Err("variables that have a name without `=`, and no NUL byte");
    }
    Ok((name.into(), value.into()))
}

fn entries(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|entry| !entry.is_empty())
}

pub(super) fn assignments(text: &str) -> Parsed<Variables> {
    let read = |entry: &str| {
        let (name, value) = entry.split_once('=').ok_or("a list such as A=1,B=2")?;
        variable(name, value)
    };
    entries(text).map(read).collect()
}

/// Each entry is encoded by itself, so that its value may hold commas.
pub(super) fn base64_assignments(text: &str) -> Parsed<Variables> {
    let read = |entry: &str| {
        let plain = BASE64
            .decode(entry.trim_end_matches('='))
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok());
        let pair = plain.as_deref().and_then(|plain| plain.split_once('='));
        let (name, value) = pair.ok_or("a list of NAME=VALUE, each in base64")?;
        variable(name, value)
    };
    entries(text).map(read).collect()
}

pub(super) fn json_variables(text: &str) -> Parsed<Variables> {
    let object: BTreeMap<String, String> =
        serde_json::from_str(text).or(Err("a JSON object of strings"))?;
    object.iter().map(|(name, value)| variable(name, value)).collect()
}
