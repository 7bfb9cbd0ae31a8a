//! A registry's consent to one request, and how long it holds.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::cache::Cache;
use crate::image::WeakImage;
use crate::{Config, Image};

/// Bounds on how long a registry is left alone after an outage.
const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(30);

pub(crate) struct Grant {
    image: WeakImage,
    asked: Instant,
    /// When the last recheck ended, if it met an outage.
    pub(crate) outage: Option<Instant>,
}

impl Grant {
    pub(crate) fn new(image: &Image, asked: Instant) -> Self {
        Self { image: image.downgrade(), asked, outage: None }
    }

    /// The image, if the registry need not be asked now.
    pub(crate) fn current(&mut self, config: &Config, cache: &Arc<Cache>) -> Option<Image> {
        if self.asked.elapsed() < config.recheck_after {
            return self.image.upgrade(cache);
        }
        let pause = config.recheck_after.clamp(MIN_PAUSE, MAX_PAUSE);
        self.outage.filter(|it| it.elapsed() < pause)?;
        self.in_outage(config, cache)
    }

    /// The image, if the last recheck met an outage and the grace is not over.
    pub(crate) fn in_outage(&mut self, config: &Config, cache: &Arc<Cache>) -> Option<Image> {
        self.outage
            .filter(|_| self.asked.elapsed() < config.recheck_after + config.outage_grace)?;
        self.image.upgrade(cache)
    }
}
