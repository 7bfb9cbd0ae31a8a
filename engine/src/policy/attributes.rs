//! The attributes that queries may use, and a job's own queue name.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::PairList;

pub(super) const NAME: &str = "name";
pub(super) const TARGET: &str = "target";
/// The one boolean attribute: only `true` is true, and a missing value is false.
pub(super) const BOOLEAN: &str = "has_external_dependencies";

const KNOWN: [&str; 12] = [
    "feature_category",
    BOOLEAN,
    "instance",
    "mnemonic",
    NAME,
    "queue_namespace",
    "resource_boundary",
    "tags",
    TARGET,
    "tool",
    "urgency",
    "worker_name",
];

/// The known attributes and those that the config declares.
#[derive(Debug, Default, PartialEq)]
pub(super) struct KnownAttributes {
    declared: BTreeSet<String>,
}

impl KnownAttributes {
    pub(super) fn new(declared: Vec<String>) -> Result<Self, String> {
        match declared.iter().find(|name| name.is_empty() || !name.chars().all(is_attribute_char)) {
            Some(name) => Err(format!("{name:?} is not a word of letters, digits, `_`, `-`, `.`")),
            None => Ok(Self { declared: declared.into_iter().collect() }),
        }
    }

    pub(super) fn has(&self, attribute: &str) -> bool {
        KNOWN.contains(&attribute) || self.declared.contains(attribute)
    }

    pub(super) fn check(&self, attribute: &str) -> Result<(), String> {
        if self.has(attribute) {
            return Ok(());
        }
        let all = KNOWN.into_iter().chain(self.declared.iter().map(String::as_str));
        let advice = match all.min_by_key(|known| strsim::osa_distance(known, attribute)) {
            Some(near) if strsim::osa_distance(near, attribute) <= near.len() / 3 => {
                format!("did you mean `{near}`?")
            }
            _ => format!("use one of {}, or add it to `attributes` in [engine]", KNOWN.join(", ")),
        };
        Err(format!("unknown attribute `{attribute}`; {advice}"))
    }
}

pub(super) fn is_attribute_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.')
}

/// The job's `name` attribute, else the name generated from its `worker_name`.
pub(super) fn own_name<'a>(attrs: &impl PairList<'a>) -> Option<Cow<'a, str>> {
    let given = |key| attrs.values(key).find(|value| !value.is_empty());
    if let Some(name) = given(NAME) {
        return Some(Cow::Borrowed(name));
    }
    let worker = given("worker_name")?;
    let worker = worker.strip_prefix("Gitlab::").unwrap_or(worker);
    let worker = worker.strip_suffix("Worker").filter(|rest| !rest.is_empty()).unwrap_or(worker);
    let mut name = given("queue_namespace").map(|space| format!("{space}:")).unwrap_or_default();
    push_snake_case(&mut name, &worker.replace("::", "_"));
    Some(Cow::Owned(name))
}

/// Rails' `underscore`: a word starts at a capital that follows a small letter or a digit, and at
/// the last capital of a run that a small letter follows.
fn push_snake_case(out: &mut String, text: &str) {
    let mut previous = '_';
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        let ends_acronym =
            previous.is_ascii_uppercase() && chars.peek().is_some_and(char::is_ascii_lowercase);
        let follows_word = previous.is_ascii_lowercase() || previous.is_ascii_digit();
        if c.is_ascii_uppercase() && (follows_word || ends_acronym) {
            out.push('_');
        }
        out.push(if c == '-' { '_' } else { c.to_ascii_lowercase() });
        previous = c;
    }
}
