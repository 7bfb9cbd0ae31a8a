//! Pulls container images for the Headrace executor, and keeps their layers as folders that Linux
//! can mount as one overlay. It needs no daemon and no root.
//!
//! ```no_run
//! use headrace_images::{Config, Images};
//!
//! # async fn example() -> Result<(), headrace_images::Error> {
//! let images = Images::open("data/images", Config::default())?;
//! let reference = "registry.example.com/tools/gcc:14".parse()?;
//! let image = images.get(&reference, "team-a", None).await?;
//! println!("{:?}", image.layers());
//! # Ok(())
//! # }
//! ```

mod cache;
mod config;
mod digest;
mod error;
mod grant;
mod image;
mod images;
mod in_flight;
mod layer;
mod login;
mod manifest;
mod pull;
mod reference;
mod registry;

pub use config::Config;
pub use error::Error;
pub use image::Image;
pub use images::Images;
pub use login::Login;
pub use reference::Reference;

/// Unpacks a layer of at most `max_size` into the empty `folder`, and says whether it is valid.
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub fn fuzz_layer(blob: &[u8], folder: &std::path::Path, max_size: u64) -> bool {
    let budget = layer::Budget::new(max_size);
    match layer::unpack(blob, folder, &mut |bytes| budget.spend(bytes)) {
        Ok(_) => true,
        Err(Error::Refused(_)) => false,
        Err(error) => panic!("a layer's fault was taken for the disk's: {error}"),
    }
}
