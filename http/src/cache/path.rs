//! What a path beneath `/cache` names.

use headrace_cas::{Digest, DigestFunction};

const MAX_PATH_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// `/cache/ac/HASH`. The path does not give the action's size, so the digest has 0.
    Result(Digest),
    /// `/cache/cas/HASH`, also without a size.
    Blob(Digest),
    /// `/cache/NAME/KEY`, as `NAME/KEY`.
    Value(String),
    /// `/cache/NAME`, or a path that ends in a slash. Only WebDAV clients ask about one.
    Folder,
}

impl Target {
    /// Percent signs are not decoded: a key is whatever its client sends, and is never a file name.
    pub(crate) fn parse(path: &str) -> Result<Self, String> {
        if path.len() > MAX_PATH_BYTES {
            return Err(format!("the path is longer than {MAX_PATH_BYTES} bytes"));
        }
        if !path.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("the path has a character that is not visible ASCII".into());
        }
        // A tool that joins its URL and a key may double a slash.
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        if segments.iter().any(|segment| matches!(*segment, "." | "..")) {
            return Err("the path has the segment . or ..".into());
        }
        let digest =
            |hash| Digest::parse(DigestFunction::Sha256, hash, 0).map_err(|it| it.to_string());
        match segments[..] {
            ["cache", "ac", hash] => digest(hash).map(Self::Result),
            ["cache", "cas", hash] => digest(hash).map(Self::Blob),
            ["cache", name @ ("ac" | "cas"), ..] => {
                Err(format!("/cache/{name}/ is Bazel's, and takes only a hash; use another name"))
            }
            ["cache", _, _, ..] if !path.ends_with('/') => Ok(Self::Value(segments[1..].join("/"))),
            ["cache", ..] => Ok(Self::Folder),
            _ => Err("the path is not beneath /cache/".into()),
        }
    }
}
