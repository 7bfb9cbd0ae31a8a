//! What people type and save: flag values and text files.

mod decode;
mod source;
pub(crate) mod values;

pub(crate) use source::{Source, did_you_mean};
