//! The JSON documents that describe an image, in OCI's types and Docker's.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::digest::Digest;
use crate::error::{Error, Result, refuse, shortened};

pub(crate) const MAX_DOCUMENT_SIZE: u64 = 4 << 20;
/// Twice what Docker allows.
const MAX_LAYERS: usize = 256;
/// Every action of an image gets a copy of its environment.
const MAX_ENVIRONMENT_SIZE: usize = 128 << 10;

pub(crate) const MANIFEST_TYPES: [&str; 4] = [
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.oci.image.manifest.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.docker.distribution.manifest.v2+json",
];
const CONFIG_TYPES: [&str; 2] =
    ["application/vnd.oci.image.config.v1+json", "application/vnd.docker.container.image.v1+json"];
const LAYER_TYPES: [&str; 2] =
    ["application/vnd.oci.image.layer.v1.tar", "application/vnd.docker.image.rootfs.diff.tar"];
const COMPRESSIONS: [&str; 5] = ["", "+gzip", "+zstd", ".gzip", ".zstd"];

/// Points at a blob.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Descriptor {
    media_type: String,
    pub(crate) digest: Digest,
    pub(crate) size: u64,
}

pub(crate) enum Manifest {
    /// An index, reduced to its entry for this host.
    Index(Digest),
    /// The lowest layer comes first.
    Image { config: Descriptor, layers: Vec<Descriptor> },
}

#[derive(Deserialize)]
struct ManifestJson {
    manifests: Option<Vec<IndexEntry>>,
    config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct IndexEntry {
    media_type: String,
    /// Not parsed yet: an entry that is skipped may use any hash.
    digest: String,
    platform: Option<Platform>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl Manifest {
    pub(crate) fn parse(json: &[u8]) -> Result<Self> {
        match parse(json, "manifest")? {
            ManifestJson { manifests: Some(entries), layers: None, .. } => choose(&entries),
            ManifestJson { manifests: None, config: Some(config), layers: Some(layers) } => {
                check_types(&config, &layers)?;
                Ok(Self::Image { config, layers })
            }
            _ => refuse("its manifest is neither an index nor an image of schema 2"),
        }
    }
}

fn choose(entries: &[IndexEntry]) -> Result<Manifest> {
    let known = entries.iter().filter(|it| MANIFEST_TYPES.contains(&&*it.media_type));
    let fitting = known.filter(|it| it.platform.as_ref().is_none_or(Platform::runs_here));
    // A later variant needs instructions that this processor may lack.
    let rank = |entry: &&IndexEntry| match entry.platform.as_ref().map(|it| it.variant.as_deref()) {
        Some(None | Some("" | "v1" | "v8")) => 0,
        Some(_) => 1,
        None => 2,
    };
    match fitting.min_by_key(rank) {
        Some(entry) => Digest::parse(&entry.digest).map(Manifest::Index),
        None => refuse(format!("its index has no image for linux/{}", architecture())),
    }
}

fn check_types(config: &Descriptor, layers: &[Descriptor]) -> Result<()> {
    let is_tar = |layer: &&Descriptor| {
        let suffix = LAYER_TYPES.iter().find_map(|it| layer.media_type.strip_prefix(it));
        suffix.is_some_and(|it| COMPRESSIONS.contains(&it))
    };
    if !CONFIG_TYPES.contains(&&*config.media_type) {
        return refuse(format!("it is a {:?}, not an image", shortened(&config.media_type)));
    }
    if let Some(layer) = layers.iter().find(|it| !is_tar(it)) {
        return refuse(format!("a layer has the unknown type {:?}", shortened(&layer.media_type)));
    }
    if !(1..=MAX_LAYERS).contains(&layers.len()) {
        return refuse(format!("it has {} layers, not 1 to {MAX_LAYERS}", layers.len()));
    }
    Ok(())
}

impl Platform {
    fn runs_here(&self) -> bool {
        ["", "linux"].contains(&&*self.os) && ["", architecture()].contains(&&*self.architecture)
    }
}

/// This host's, by the name that Go gives it.
fn architecture() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "x86" => "386",
        "aarch64" => "arm64",
        "powerpc64" => "ppc64le",
        "loongarch64" => "loong64",
        same => same,
    }
}

/// What an image's config blob says that matters to an action.
pub(crate) struct ImageConfig {
    pub(crate) environment: Vec<(String, String)>,
    /// The digest of each layer's archive when it is decompressed.
    pub(crate) diff_ids: Vec<Digest>,
}

#[derive(Deserialize)]
struct ConfigJson {
    #[serde(flatten)]
    platform: Platform,
    config: Option<ProcessJson>,
    rootfs: RootfsJson,
}

#[derive(Deserialize)]
struct ProcessJson {
    #[serde(rename = "Env")]
    env: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct RootfsJson {
    diff_ids: Vec<Digest>,
}

impl ImageConfig {
    pub(crate) fn parse(json: &[u8], layers: usize) -> Result<Self> {
        let ConfigJson { platform, config, rootfs } = parse(json, "config")?;
        if !platform.runs_here() {
            let other = format!("{}/{}", platform.os, platform.architecture);
            return refuse(format!(
                "it is for {}, not linux/{}",
                shortened(&other),
                architecture()
            ));
        }
        if rootfs.diff_ids.len() != layers {
            return refuse("its config and its manifest differ in their number of layers");
        }
        let lines = config.and_then(|it| it.env).unwrap_or_default();
        if lines.iter().map(|it| it.len() + 1).sum::<usize>() > MAX_ENVIRONMENT_SIZE {
            return refuse(format!("its Env is over {MAX_ENVIRONMENT_SIZE} bytes"));
        }
        // Through a map, so that the last value of a name stands.
        let environment: std::collections::BTreeMap<_, _> = lines
            .iter()
            .filter_map(|line| line.split_once('=').filter(|_| !line.contains('\0')))
            .filter(|(name, _)| !name.is_empty())
            .map(|(name, value)| (name.to_string(), value.to_string()))
            .collect();
        Ok(Self { environment: environment.into_iter().collect(), diff_ids: rootfs.diff_ids })
    }
}

fn parse<T: DeserializeOwned>(json: &[u8], what: &str) -> Result<T> {
    serde_json::from_slice(json).map_err(|cause| {
        Error::Refused(format!("its {what} is malformed: {}", shortened(&cause.to_string())))
    })
}
