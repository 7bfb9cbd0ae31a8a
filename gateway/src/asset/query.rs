//! The URIs and qualifiers with which a request names an asset.

use std::collections::BTreeMap;

use headrace_cas::DigestFunction;
use headrace_cas::proto::asset::Qualifier;
use http::{HeaderMap, HeaderName, HeaderValue};
use tonic::Status;

use super::checksum::Checksum;
use crate::Config;
use crate::instance::quoted;

const MAX_URIS: usize = 32;
const MAX_QUALIFIERS: usize = 256;
/// For a URI, and for a qualifier's name and value together.
const MAX_TEXT_BYTES: usize = 8 << 10;
/// For all URIs and qualifiers together, which a download that waits keeps in memory.
const MAX_TOTAL_BYTES: usize = 64 << 10;

const CHECKSUM: &str = "checksum.sri";
const CANONICAL_ID: &str = "bazel.canonical_id";
/// The specification's qualifiers that only a pushed asset can meet.
const ONLY_FOR_PUSHED: [&str; 4] = ["resource_type", "directory", "vcs.branch", "vcs.commit"];
/// With these a client could reach another site at a listed address, or change what is stored.
const RESERVED_HEADERS: [&str; 9] = [
    "host",
    "connection",
    "upgrade",
    "te",
    "expect",
    "content-length",
    "transfer-encoding",
    "range",
    "accept-encoding",
];

/// It has no `Debug`, since URIs and headers may hold secrets. No error quotes them either.
pub(crate) struct Query {
    pub(super) instance: String,
    pub(super) function: DigestFunction,
    /// Any one of them will do.
    pub(super) uris: Vec<String>,
    /// All but the headers.
    pub(super) qualifiers: BTreeMap<String, String>,
    pub(super) checksums: Vec<Checksum>,
    /// By the index of their URI, or `None` for all URIs.
    headers: BTreeMap<Option<usize>, HeaderMap>,
}

fn refuse<T>(fault: impl Into<String>) -> Result<T, Status> {
    Err(Status::invalid_argument(fault))
}

impl Query {
    pub(crate) fn parse(
        config: &Config,
        instance: String,
        function: i32,
        uris: Vec<String>,
        qualifiers: Vec<Qualifier>,
    ) -> Result<Self, Status> {
        let function = config.function(&instance, function)?;
        // BuildStream probes for the service with an empty request, and expects this code.
        if !(1..=MAX_URIS).contains(&uris.len()) {
            return refuse(format!("uris must have between 1 and {MAX_URIS} entries"));
        }
        if uris.iter().any(|uri| !(1..=MAX_TEXT_BYTES).contains(&uri.len())) {
            return refuse(format!("a URI is empty or longer than {MAX_TEXT_BYTES} bytes"));
        }
        let sizes = || qualifiers.iter().map(|it| it.name.len() + it.value.len());
        if qualifiers.len() > MAX_QUALIFIERS
            || sizes().any(|bytes| bytes > MAX_TEXT_BYTES)
            || sizes().chain(uris.iter().map(String::len)).sum::<usize>() > MAX_TOTAL_BYTES
        {
            return refuse(format!(
                "the qualifiers are over a limit: {MAX_QUALIFIERS} of them, {MAX_TEXT_BYTES} \
                 bytes each and {MAX_TOTAL_BYTES} bytes together with the URIs"
            ));
        }
        let mut query = Self {
            instance,
            function,
            uris,
            qualifiers: BTreeMap::new(),
            checksums: Vec::new(),
            headers: BTreeMap::new(),
        };
        qualifiers.into_iter().try_for_each(|qualifier| query.add(qualifier))?;
        Ok(query)
    }

    fn add(&mut self, Qualifier { name, value }: Qualifier) -> Result<(), Status> {
        let bad = |fault| refuse(format!("qualifier {} {fault}", quoted(&name)));
        let (index, header) = match name.split_once(':') {
            Some(("http_header", header)) => (None, header),
            Some(("http_header_url", rest)) => {
                let (index, header) = rest.split_once(':').unwrap_or_default();
                match index.parse().ok().filter(|index| *index < self.uris.len()) {
                    None => return bad("does not have the index of a URI"),
                    index => (index, header),
                }
            }
            _ if self.qualifiers.contains_key(&name) => return bad("is given twice"),
            _ => {
                if name == CHECKSUM {
                    self.checksums = Checksum::parse_all(&value)?;
                }
                self.qualifiers.insert(name, value);
                return Ok(());
            }
        };
        let (Ok(header), Ok(mut value)) =
            (HeaderName::try_from(header), HeaderValue::try_from(value))
        else {
            return bad("is not a valid HTTP header");
        };
        value.set_sensitive(true);
        if !RESERVED_HEADERS.contains(&header.as_str()) {
            self.headers.entry(index).or_default().append(header, value);
        }
        Ok(())
    }

    /// The headers for the URI at `index`. Its own win over those for all URIs.
    pub(crate) fn headers(&self, index: usize) -> HeaderMap {
        let given_for = |uri| self.headers.get(&uri).cloned().unwrap_or_default();
        let mut headers = given_for(None);
        headers.extend(given_for(Some(index)));
        headers
    }

    /// Whether a download can meet every qualifier.
    pub(super) fn is_downloadable(&self) -> bool {
        self.beyond_downloads().next().is_none()
    }

    /// Refuses qualifiers that mean nothing to the gateway, unless an asset was pushed with them.
    pub(super) fn refuse_unknown(&self) -> Result<(), Status> {
        match self.beyond_downloads().find(|name| !ONLY_FOR_PUSHED.contains(name)) {
            Some(name) => refuse(format!("qualifier {} is not supported", quoted(name))),
            None => Ok(()),
        }
    }

    fn beyond_downloads(&self) -> impl Iterator<Item = &str> {
        self.qualifiers
            .keys()
            .map(String::as_str)
            .filter(|it| ![CHECKSUM, CANONICAL_ID].contains(it))
    }
}
