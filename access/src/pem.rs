//! Certificates and keys in PEM files.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::Unusable;
use crate::secret::read_small_file;

/// Named at each use, so that a program's own default provider plays no part.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn unusable(path: &Path, cause: impl Display) -> Unusable {
    let path = path.display().to_string();
    match path.contains("-----BEGIN") {
        true => Unusable("give the path of a PEM file, not its contents".into()),
        false => Unusable(format!("cannot use {path}: {cause}")),
    }
}

// The parser's own errors quote lines of the file, which may be those of a key.
pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Unusable> {
    let text = read_small_file(path).map_err(|cause| unusable(path, cause))?;
    let found = CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>().ok();
    found
        .filter(|found| !found.is_empty())
        .ok_or_else(|| unusable(path, "it holds no certificate in PEM form"))
}

pub(crate) fn roots(path: &Path) -> Result<RootCertStore, Unusable> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|cause| unusable(path, cause))?;
    }
    Ok(roots)
}

/// Reads the key of `chain`'s first certificate.
pub(crate) fn key_of(
    chain: Vec<CertificateDer<'static>>,
    path: &Path,
) -> Result<Arc<CertifiedKey>, Unusable> {
    let text = read_small_file(path).map_err(|cause| unusable(path, cause))?;
    let key = PrivateKeyDer::from_pem_slice(&text)
        .map_err(|_| unusable(path, "it holds no unencrypted private key in PEM form"))?;
    CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(|cause| match cause {
        rustls::Error::InconsistentKeys(_) => unusable(path, "it is not the certificate's key"),
        _ => unusable(path, cause),
    })
}
