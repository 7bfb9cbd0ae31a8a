//! Makes container images and serves them on loopback, for tests and benchmarks. It panics on any
//! failure.

mod image;
mod layer;
mod registry;

pub use image::{ARCHITECTURE, Blob, Image};
pub use layer::Layer;
pub use registry::{Auth, Registry, Request, Response};
pub use tar::EntryType;
