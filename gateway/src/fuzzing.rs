//! What the fuzz targets run.

use crate::Config;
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
