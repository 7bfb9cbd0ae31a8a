//! The name of an image.

use std::fmt;
use std::str::FromStr;

use crate::digest::Digest;
use crate::error::{Error, Result, refuse, shortened};

pub(crate) const DOCKER_HUB: &str = "docker.io";
pub(crate) const DOCKER_HUB_HOST: &str = "registry-1.docker.io";
const MAX_REPOSITORY: usize = 255;
const MAX_TAG: usize = 128;

/// The name of an image: `[docker://][HOST[:PORT]/]REPOSITORY[:TAG][@sha256:HEX]`.
///
/// No host means Docker Hub, and no tag means `latest`. A digest wins over a tag.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reference {
    pub(crate) registry: String,
    pub(crate) repository: String,
    pub(crate) version: Version,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Version {
    Tag(String),
    Digest(Digest),
}

impl Reference {
    fn parse(text: &str) -> Result<Self> {
        let text = text.strip_prefix("docker://").unwrap_or(text);
        if text.contains("://") {
            return refuse("its scheme is not docker://");
        }
        let (name, digest) = match text.split_once('@') {
            Some((name, digest)) => (name, Some(Digest::parse(digest)?)),
            None => (text, None),
        };
        let (name, tag) =
            name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).unwrap_or((name, "latest"));
        let (registry, repository) = match name.split_once('/') {
            Some((host, rest)) if host.contains(['.', ':']) || host == "localhost" => {
                (registry_name(host)?, rest)
            }
            _ => (DOCKER_HUB.into(), name),
        };
        if repository.len() > MAX_REPOSITORY || !repository.split('/').all(is_repository_part) {
            return refuse(format!(
                "a repository is up to {MAX_REPOSITORY} lowercase letters and digits, with . _ - \
                 or / between them"
            ));
        }
        if !is_tag(tag) {
            return refuse(format!("a tag is 1 to {MAX_TAG} letters, digits and . _ -"));
        }
        let is_official = registry == DOCKER_HUB && !repository.contains('/');
        let repository = [if is_official { "library/" } else { "" }, repository].concat();
        let version = digest.map_or_else(|| Version::Tag(tag.into()), Version::Digest);
        Ok(Self { registry, repository, version })
    }
}

/// The one spelling of `HOST[:PORT]` by which registries are compared.
pub(crate) fn registry_name(text: &str) -> Result<String> {
    let name = text.to_ascii_lowercase();
    let is_plain = name.len() <= 260
        && !name.ends_with(':')
        && name.bytes().all(|it| it.is_ascii_alphanumeric() || b".-:[]".contains(&it));
    if !is_plain || url::Url::parse(&format!("https://{name}")).is_err() {
        return refuse(format!("{:?} is not HOST or HOST:PORT", shortened(text)));
    }
    let is_hub = name == "index.docker.io" || name == DOCKER_HUB_HOST;
    Ok(if is_hub { DOCKER_HUB.into() } else { name })
}

pub(crate) fn is_repository_part(part: &str) -> bool {
    let is_letter = |it: char| it.is_ascii_lowercase() || it.is_ascii_digit();
    part.starts_with(is_letter)
        && part.ends_with(is_letter)
        && part.chars().all(|it| is_letter(it) || "._-".contains(it))
}

fn is_tag(tag: &str) -> bool {
    (1..=MAX_TAG).contains(&tag.len())
        && !tag.starts_with(['.', '-'])
        && tag.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it))
}

impl FromStr for Reference {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
            .map_err(|cause| cause.about(format_args!("{:?} names no image", shortened(text))))
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = if matches!(self.version, Version::Tag(_)) { ':' } else { '@' };
        write!(f, "{}/{}{mark}{}", self.registry, self.repository, self.version)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tag(tag) => tag.fmt(f),
            Self::Digest(digest) => digest.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_reference_leaves_out_is_filled_in() {
        let digest = Digest::of(b"");
        let pinned = (format!("r.test/a:1@{digest}"), format!("r.test/a@{digest}"));
        for (text, full) in [
            ("docker://debian", "docker.io/library/debian:latest"),
            ("debian:12.4", "docker.io/library/debian:12.4"),
            ("team/tool", "docker.io/team/tool:latest"),
            ("index.docker.io/debian", "docker.io/library/debian:latest"),
            ("localhost/a", "localhost/a:latest"),
            ("R.test:5000/a/b__c-d:V_1", "r.test:5000/a/b__c-d:V_1"),
            ("[::1]:5000/a", "[::1]:5000/a:latest"),
            (&pinned.0, &pinned.1),
        ] {
            assert_eq!(text.parse::<Reference>().unwrap().to_string(), full);
        }
    }

    #[test]
    fn a_malformed_reference_is_refused_with_its_fault() {
        for (text, fault) in [
            ("", "a repository is"),
            ("Debian", "a repository is"),
            ("r.test/a/../b", "a repository is"),
            ("r.test/a?b", "a repository is"),
            ("r.test//a", "a repository is"),
            ("r.test/a:", "a tag is"),
            ("r.test/a:..", "a tag is"),
            (&format!("a:{}", "1".repeat(129)), "a tag is"),
            ("r.test:port/a", "HOST:PORT"),
            ("r.test#.other.test/a", "HOST:PORT"),
            ("a@sha256:00", "64 hex digits"),
            ("https://r.test/a", "scheme"),
        ] {
            let error = text.parse::<Reference>().unwrap_err();
            assert!(matches!(&error, Error::Refused(it) if it.contains(fault)), "{text}: {error}");
        }
    }
}
