//! Reading manifests and blobs from a registry. Nothing leaves this module unverified.

mod session;
mod transport;

use std::fs::File;
use std::io::{Seek, Write};
use std::path::Path;

use http::Method;
use sha2::{Digest as _, Sha256};

pub(crate) use self::session::Session;
pub(crate) use self::transport::Transport;
use self::transport::{next_piece, read_body};
use crate::digest::Digest;
use crate::error::{Error, Result, blocking, refuse};
use crate::in_flight::Claim;
use crate::manifest::{Descriptor, MAX_DOCUMENT_SIZE};
use crate::reference::Version;

/// How much of a download is gathered for each write.
const WRITE_SIZE: usize = 1 << 20;

impl Session<'_> {
    pub(crate) async fn manifest(&self, version: &Version) -> Result<Vec<u8>> {
        let path = format!("manifests/{version}");
        let attempt = || async {
            let response = self.request(Method::GET, &path).await?;
            let stated = response.headers().get("docker-content-digest");
            let expected = match version {
                Version::Digest(digest) => Some(*digest),
                Version::Tag(_) => stated.and_then(|it| Digest::parse(it.to_str().ok()?).ok()),
            };
            let body = read_body(response, MAX_DOCUMENT_SIZE).await?;
            expected.map(|it| it.verify(Digest::of(&body))).transpose()?;
            Ok(body)
        };
        self.asking(attempt).await
    }

    pub(crate) async fn document(&self, blob: &Descriptor) -> Result<Vec<u8>> {
        let attempt = || async {
            let response = self.request(Method::GET, &blob_path(blob)).await?;
            read_body(response, blob.size.min(MAX_DOCUMENT_SIZE)).await
        };
        let body = self.asking(attempt).await?;
        blob.digest.verify(Digest::of(&body))?;
        Ok(body)
    }

    /// Whether the registry says that it would serve the blob to this session.
    pub(crate) async fn offers(&self, blob: &Descriptor) -> Result<bool> {
        let path = blob_path(blob);
        match self.asking(|| self.request(Method::HEAD, &path)).await {
            Err(Error::Refused(_)) => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Gives the blob as a file in `folder` that has no name, so that a crash leaves nothing.
    /// Its bytes count for the tenant of `claim`.
    pub(crate) async fn download(
        &self,
        blob: &Descriptor,
        folder: &Path,
        claim: &Claim,
    ) -> Result<(File, Claim)> {
        self.retrying(|| self.try_download(blob, folder, claim.another())).await
    }

    async fn try_download(
        &self,
        blob: &Descriptor,
        folder: &Path,
        mut claim: Claim,
    ) -> Result<(File, Claim)> {
        let mut response = self.request(Method::GET, &blob_path(blob)).await?;
        let mut file = tempfile::tempfile_in(folder).map_err(Error::disk)?;
        let (mut hasher, mut size, mut ended) = (Sha256::new(), 0, false);
        while !ended {
            let mut buffer = Vec::new();
            while !ended && buffer.len() < WRITE_SIZE {
                match next_piece(&mut response).await? {
                    Some(piece) => buffer.extend_from_slice(&piece),
                    None => ended = true,
                }
            }
            size += buffer.len() as u64;
            if size > blob.size {
                return refuse(format!("it is longer than its stated {} bytes", blob.size));
            }
            claim.grow(buffer.len() as u64)?;
            let write = move || {
                hasher.update(&buffer);
                file.write_all(&buffer).map_err(Error::disk)?;
                Ok((file, hasher, claim))
            };
            (file, hasher, claim) = blocking(write).await?;
        }
        blob.digest.verify(hasher.into())?;
        file.rewind().map_err(Error::disk)?;
        Ok((file, claim))
    }
}

fn blob_path(blob: &Descriptor) -> String {
    format!("blobs/{}", blob.digest)
}
