//! The resource names of blobs and uploads.

use headrace_cas::{Digest, DigestFunction};
use tonic::Status;

use crate::Config;
use crate::instance::{self, quoted};

const BLOB_FORM: &str = "{blobs|compressed-blobs/zstd}/[function/]hash/size";
const MAX_UUID_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlobName {
    pub(crate) digest: Digest,
    pub(crate) compressed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct UploadName {
    pub(crate) uuid: String,
    pub(crate) blob: BlobName,
}

fn malformed(name: &str, prefix: &str) -> Status {
    let name = quoted(name);
    Status::invalid_argument(format!("resource name {name} is not [instance/]{prefix}{BLOB_FORM}"))
}

impl BlobName {
    pub(crate) fn parse(config: &Config, name: &str) -> Result<Self, Status> {
        let (instance, rest) = instance::split(name).ok_or_else(|| malformed(name, ""))?;
        let mut segments = rest.split('/');
        let blob = Self::take(config.function(instance, 0)?, &mut segments)?;
        blob.filter(|_| segments.next().is_none()).ok_or_else(|| malformed(name, ""))
    }

    /// Takes a blob's segments from the front; `None` if they have another shape.
    fn take<'a>(
        default_function: DigestFunction,
        segments: &mut impl Iterator<Item = &'a str>,
    ) -> Result<Option<Self>, Status> {
        let mut next = || segments.next().unwrap_or_default();
        let compressed = match next() {
            "blobs" => false,
            "compressed-blobs" => match next() {
                "zstd" => true,
                "identity" => false,
                other => {
                    let fault = format!("compressor {} is unsupported; use zstd", quoted(other));
                    return Err(Status::invalid_argument(fault));
                }
            },
            _ => return Ok(None),
        };
        let first = next();
        let (function, hash) = match DigestFunction::ALL.iter().find(|each| each.name() == first) {
            Some(function) => (*function, next()),
            None => (default_function, first),
        };
        let Ok(size_bytes) = next().parse() else { return Ok(None) };
        Ok(Some(Self { digest: Digest::parse(function, hash, size_bytes)?, compressed }))
    }
}

impl UploadName {
    /// Whatever follows the size is the client's own, and is ignored.
    pub(crate) fn parse(config: &Config, name: &str) -> Result<Self, Status> {
        let malformed = || malformed(name, "uploads/uuid/");
        let (instance, rest) = instance::split(name).ok_or_else(malformed)?;
        let mut segments = rest.strip_prefix("uploads/").ok_or_else(malformed)?.split('/');
        let uuid = segments.next().filter(|uuid| uuid.len() <= MAX_UUID_BYTES);
        let uuid = uuid.ok_or_else(malformed)?.into();
        let blob = BlobName::take(config.function(instance, 0)?, &mut segments)?;
        Ok(Self { uuid, blob: blob.ok_or_else(malformed)? })
    }
}
