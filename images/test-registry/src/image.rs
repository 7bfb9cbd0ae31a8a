//! Putting layers, a config and a manifest together.

use std::io::Write;
use std::sync::Arc;

use flate2::write::GzEncoder;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::Layer;

/// This host's architecture, as images name it.
pub const ARCHITECTURE: &str = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };

/// Content with its media type.
#[derive(Clone)]
pub struct Blob {
    /// What kind of content it is.
    pub media_type: String,
    /// The name under which it is served.
    pub digest: String,
    /// What is served.
    pub bytes: Arc<[u8]>,
}

impl Blob {
    /// Names the content by its digest.
    pub fn new(media_type: &str, bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        Self { media_type: media_type.into(), digest: digest(&bytes), bytes: bytes.into() }
    }

    /// How a manifest or an index points at it.
    pub fn descriptor(&self) -> Value {
        json!({"mediaType": self.media_type, "digest": self.digest, "size": self.bytes.len()})
    }
}

fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

/// An image for this host.
#[derive(Clone)]
pub struct Image {
    /// The lowest comes first.
    pub layers: Vec<Blob>,
    /// The config's JSON.
    pub config: Value,
    /// Whether it has Docker's media types in place of OCI's.
    pub is_docker: bool,
}

impl Image {
    /// With these layers, not compressed.
    pub fn of(layers: impl IntoIterator<Item = Layer>) -> Self {
        let rootfs = json!({"type": "layers", "diff_ids": []});
        let config = json!({"os": "linux", "architecture": ARCHITECTURE, "rootfs": rootfs});
        let empty = Self { layers: Vec::new(), config, is_docker: false };
        layers.into_iter().fold(empty, |image, layer| image.with_tar(layer.tar(), ""))
    }

    /// Adds an archive on top. `compression` is `gzip`, `zstd` or empty.
    pub fn with_tar(mut self, tar: Vec<u8>, compression: &str) -> Self {
        self.config["rootfs"]["diff_ids"].as_array_mut().unwrap().push(digest(&tar).into());
        let (suffix, bytes) = match compression {
            "" => ("", tar),
            "zstd" => ("+zstd", zstd::encode_all(&*tar, 1).unwrap()),
            "gzip" => {
                let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
                encoder.write_all(&tar).unwrap();
                ("+gzip", encoder.finish().unwrap())
            }
            other => panic!("there is no compression {other}"),
        };
        let media_type = match self.is_docker {
            true => {
                format!("application/vnd.docker.image.rootfs.diff.tar{}", suffix.replace('+', "."))
            }
            false => format!("application/vnd.oci.image.layer.v1.tar{suffix}"),
        };
        self.layers.push(Blob::new(&media_type, bytes));
        self
    }

    /// Sets its environment, as lines `NAME=VALUE`.
    pub fn env(mut self, lines: &[&str]) -> Self {
        self.config["config"]["Env"] = lines.into();
        self
    }

    /// The config, then the layers.
    pub fn blobs(&self) -> Vec<Blob> {
        let media_type = match self.is_docker {
            true => "application/vnd.docker.container.image.v1+json",
            false => "application/vnd.oci.image.config.v1+json",
        };
        [&[Blob::new(media_type, self.config.to_string())], &*self.layers].concat()
    }

    /// Its manifest.
    pub fn manifest(&self) -> Blob {
        let media_type = match self.is_docker {
            true => "application/vnd.docker.distribution.manifest.v2+json",
            false => "application/vnd.oci.image.manifest.v1+json",
        };
        let blobs: Vec<_> = self.blobs().iter().map(Blob::descriptor).collect();
        let json = json!({
            "schemaVersion": 2, "mediaType": media_type, "config": blobs[0], "layers": blobs[1..],
        });
        Blob::new(media_type, json.to_string())
    }

    /// An index of images, with the first one's kind of media types.
    pub fn index(images: &[&Self]) -> Blob {
        let media_type = match images[0].is_docker {
            true => "application/vnd.docker.distribution.manifest.list.v2+json",
            false => "application/vnd.oci.image.index.v1+json",
        };
        let entry = |image: &&Self| {
            let mut entry = image.manifest().descriptor();
            entry["platform"] =
                json!({"os": "linux", "architecture": image.config["architecture"]});
            entry
        };
        let entries: Vec<_> = images.iter().map(entry).collect();
        let json = json!({"schemaVersion": 2, "mediaType": media_type, "manifests": entries});
        Blob::new(media_type, json.to_string())
    }
}
