//! Pulls from a registry on loopback. The executor's suite mounts what is pulled.

mod access;
mod cache;
mod layers;
mod pulling;
mod sharing;

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use headrace_images::{Config, Error, Image, Images, Login};
use headrace_test_registry::{self as made, Layer, Registry};
use tempfile::TempDir;
use tokio::runtime::Runtime;

struct Rig {
    images: Images,
    config: Config,
    registry: Registry,
    runtime: Runtime,
    folder: TempDir,
}

impl Rig {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(change: impl FnOnce(&mut Config)) -> Self {
        let (registry, folder) = (Registry::start(), TempDir::new().unwrap());
        let mut config = Config::default();
        config.plain_http.push(registry.address.clone());
        change(&mut config);
        let images = Images::open(folder.path().join("cache"), config.clone()).unwrap();
        Self { images, config, registry, runtime: Runtime::new().unwrap(), folder }
    }

    fn restart(&mut self) {
        self.images = Images::open(self.folder.path().join("cache"), self.config.clone()).unwrap();
    }

    fn get(&self, reference: &str) -> Result<Image, Error> {
        self.get_as(reference, "", None)
    }

    fn get_as(
        &self,
        reference: &str,
        tenant: &str,
        password: Option<&str>,
    ) -> Result<Image, Error> {
        let login = password.map(|it| Login::new("user", it));
        self.runtime.block_on(self.images.get(&reference.parse()?, tenant, login.as_ref()))
    }

    /// The folders in the cache.
    fn layers(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.folder.path().join("cache")).unwrap();
        entries.map(|it| it.unwrap().path()).filter(|it| it.is_dir()).collect()
    }
}

/// An image with one file, `text`.
fn saying(text: &str) -> made::Image {
    made::Image::of([Layer::default().file("text", text)])
}

#[track_caller]
fn text(image: Result<Image, Error>) -> String {
    fs::read_to_string(image.unwrap().layers()[0].join("text")).unwrap()
}

#[track_caller]
fn refused(image: Result<Image, Error>, cause: &str) {
    assert!(matches!(&image, Err(Error::Refused(it)) if it.contains(cause)), "{cause}: {image:?}");
}

#[track_caller]
fn unavailable(image: Result<Image, Error>, cause: &str) {
    assert!(matches!(&image, Err(Error::Unavailable(it)) if it.contains(cause)), "{image:?}");
}

#[track_caller]
fn eventually(what: &str, check: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(180);
    while !check() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
