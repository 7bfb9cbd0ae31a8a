//! An image that is ready to mount.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use crate::cache::{Cache, HeldLayer};
use crate::digest::Digest;

type Environment = Arc<[(String, String)]>;

/// An image that is ready to mount. Its layers stay on disk while it or a clone of it lives.
#[derive(Clone)]
pub struct Image(Arc<Contents>);

struct Contents {
    folders: Vec<PathBuf>,
    environment: Environment,
    held: Vec<HeldLayer>,
}

impl Image {
    /// Takes the layers with the topmost first.
    pub(crate) fn new(held: Vec<HeldLayer>, environment: Environment) -> Self {
        let visible =
            held.iter().position(|it| it.unpacked.hides_lower).map_or(held.len(), |it| it + 1);
        let folders = held[..visible].iter().map(|it| it.path.clone()).collect();
        Self(Arc::new(Contents { folders, environment, held }))
    }

    /// One or more folders, the topmost first, for the `lowerdir` of an overlay mount with the
    /// option `userxattr`. A path is never given to other content.
    pub fn layers(&self) -> &[PathBuf] {
        &self.0.folders
    }

    /// The names and values of the image's `Env`.
    pub fn environment(&self) -> &[(String, String)] {
        &self.0.environment
    }

    pub(crate) fn downgrade(&self) -> WeakImage {
        WeakImage {
            live: Arc::downgrade(&self.0),
            layers: self.0.held.iter().map(|it| it.digest).collect(),
            environment: self.0.environment.clone(),
        }
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Image").field("layers", &self.layers()).finish_non_exhaustive()
    }
}

/// Remembers an image without keeping its layers from eviction.
pub(crate) struct WeakImage {
    live: Weak<Contents>,
    layers: Vec<Digest>,
    environment: Environment,
}

impl WeakImage {
    /// The image, unless a layer has been evicted. Does no I/O.
    pub(crate) fn upgrade(&mut self, cache: &Arc<Cache>) -> Option<Image> {
        self.live.upgrade().map(Image).or_else(|| {
            let held = self.layers.iter().map(|it| cache.hold(*it)).collect::<Option<_>>()?;
            let image = Image::new(held, self.environment.clone());
            self.live = Arc::downgrade(&image.0);
            Some(image)
        })
    }
}
