//! Why there is no image, sorted by whether asking again can help.

use std::io;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why there is no image.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The image is misnamed, absent, forbidden or malformed. Asking again would end the same way.
    #[error("{0}")]
    Refused(String),
    /// The registry or this host has a fault that may pass.
    #[error("{0}")]
    Unavailable(String),
    /// A setting is wrong.
    #[error("{0}")]
    Config(String),
}

impl Error {
    /// Puts what failed before the cause.
    pub(crate) fn about(self, subject: impl std::fmt::Display) -> Self {
        match self {
            Self::Refused(cause) => Self::Refused(format!("{subject}: {cause}")),
            Self::Unavailable(cause) => Self::Unavailable(format!("{subject}: {cause}")),
            Self::Config(cause) => Self::Config(format!("{subject}: {cause}")),
        }
    }

    pub(crate) fn stopped() -> Self {
        Self::Unavailable("the pull was stopped".into())
    }

    pub(crate) fn disk(cause: impl Into<io::Error>) -> Self {
        Self::Unavailable(format!("the image cache failed: {}", cause.into()))
    }
}

pub(crate) fn refuse<T>(cause: impl Into<String>) -> Result<T> {
    Err(Error::Refused(cause.into()))
}

/// The start of a client's or a registry's text, for a message.
pub(crate) fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(300)]
}

/// Moves disk work off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Error::disk)?
}
