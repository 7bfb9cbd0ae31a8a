//! The way to an S3-compatible bucket.

mod config;
mod credentials;
mod role;
#[cfg(test)]
mod tests;
mod transport;

use std::sync::Arc;
use std::time::Duration;

use headrace_cas::store::{Bucket, Retention};
use object_store::aws::{AmazonS3Builder, AwsCredentialProvider};
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ObjectStore, RetryConfig};

pub use self::config::S3Config;
use self::config::refuse;
use self::credentials::Credentials;
use self::role::Role;
use self::transport::Transport;
use crate::Error;

/// Long enough to ride out a restart of the service, and within the minute that Bazel gives a call.
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(5),
        base: 3.0,
    },
    // Pauses are random and may all be short, so only the time ends the tries.
    max_retries: 400,
    retry_timeout: Duration::from_secs(40),
};

pub(crate) async fn open(config: &S3Config) -> Result<Arc<Bucket>, Error> {
    let (url, max_bytes) = (config.bucket_url()?, config.max_size.map(|size| size.as_u64()));
    let retention = Retention::new(config.min_retention, config.retention, max_bytes);
    let max_format = config.max_format.unwrap_or(u32::MAX);
    let bucket = Bucket::open_with_max_format(connect(config)?, retention, max_format).await;
    bucket.map_err(|cause| Error::Bucket { url, cause: cause.to_string() })
}

fn connect(config: &S3Config) -> Result<Arc<dyn ObjectStore>, Error> {
    let url = config.bucket_url()?;
    let credentials: AwsCredentialProvider = match &config.role {
        Some(role) => Arc::new(Role::new(config, role)?),
        None => Arc::new(Credentials::load(config)?),
    };
    let transport = Transport::new(url.starts_with("https:"), config.ca.as_deref())
        .or_else(|cause| refuse("s3.ca", format!("must name authorities to trust: {cause}")))?;
    // Given credentials, the builder never sets up its fallback, the instance metadata service.
    let s3 = AmazonS3Builder::new()
        .with_credentials(credentials)
        .with_http_connector(transport)
        .with_retry(RETRY)
        .with_region(&config.region)
        .with_bucket_name(&config.bucket)
        // This makes it take the endpoint as it is, whichever way that names the bucket.
        .with_virtual_hosted_style_request(true)
        .with_endpoint(&url)
        .build()
        .map_err(|cause| Error::Bucket { url, cause: cause.to_string() })?;
    Ok(Arc::new(PrefixStore::new(s3, &*config.prefix)))
}
