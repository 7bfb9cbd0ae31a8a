//! What the fuzz targets run.

use headrace_cas::proto::asset::Qualifier;

use crate::Config;
use crate::asset::checksum::Checksum;
use crate::asset::hosts::{self, HostPattern, Network};
use crate::asset::query::Query;
use crate::bytestream::resource::{BlobName, UploadName};
use crate::execution::OperationName;

/// Reads `name` as each kind of resource name. What is read must survive being written again.
pub fn resource_name(name: &str) {
    let config = Config::default();
    let blobs =
        [BlobName::parse(&config, name), UploadName::parse(&config, name).map(|it| it.blob)];
    for blob in blobs {
        match blob {
            Ok(BlobName { digest, .. }) => {
                assert_eq!(BlobName::parse(&config, &digest.blob_name()).unwrap().digest, digest);
            }
            Err(status) => assert!(status.message().len() < 4096, "it must fit a header"),
        }
    }
    if let Some((operation, stream)) = OperationName::parse_stream(name) {
        let again = OperationName::parse_stream(&format!("{operation}/stdout"));
        assert_eq!(again.map(|(again, _)| again), Some(operation), "{stream:?}");
    }
}

/// Reads the first line as a request's URIs and the others as its qualifiers, `NAME=VALUE`. Also
/// reads each line as a checksum, and as an entry of each list in `[gateway.fetch]`.
pub fn asset_request(text: &str) {
    const SECRET: &str = "\tsecret";
    let uris: Vec<_> = text.lines().take(1).flat_map(|it| it.split(' ')).collect();
    let qualifier = |(name, value): (&str, &str)| {
        let secret = if name.starts_with("http_header") { SECRET } else { "" };
        Qualifier { name: name.into(), value: format!("{value}{secret}") }
    };
    let qualifiers = text.lines().skip(1).filter_map(|it| it.split_once('=')).map(qualifier);
    let owned = uris.iter().map(|&uri| uri.into()).collect();
    match Query::parse(&Config::default(), String::new(), 0, owned, qualifiers.collect()) {
        Ok(query) => {
            for headers in (0..uris.len()).map(|index| query.headers(index)) {
                assert!(!headers.contains_key("host"));
                assert!(headers.values().all(http::HeaderValue::is_sensitive));
            }
        }
        Err(status) => {
            assert!(status.message().len() < 4096, "it must fit a header");
            // A quoted name has its tabs escaped, so the input cannot spell this.
            assert!(!status.message().contains(SECRET));
        }
    }
    for line in text.lines() {
        for checksum in Checksum::parse_all(line).unwrap_or_default() {
            assert_eq!(Checksum::parse_all(&checksum.to_string()).unwrap(), [checksum]);
        }
        if let Ok(pattern) = HostPattern::try_from(line.to_owned()) {
            // Capital letters, escaped or not, can trip a debug assertion in `idna_adapter`.
            let plain =
                uris.iter().filter(|it| !it.contains('%')).map(|it| it.to_ascii_lowercase());
            for url in plain.filter_map(|uri| url::Url::parse(&uri).ok()) {
                assert!(!(line.contains('*') && pattern.matches(&url)) || url.domain().is_some());
            }
        }
        if let Ok(network) = Network::try_from(line.to_owned()) {
            let address = line.split('/').next().unwrap().parse().unwrap();
            assert!(hosts::is_allowed(address, &[network]));
        }
    }
}
