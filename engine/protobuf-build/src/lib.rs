//! The part of `protobuf-build` that the build script of `raft-proto` calls.
//!
//! The original runs a prebuilt `protoc`, which it has for only some systems. This one feeds the
//! same code generator from a parser written in Rust.

use std::path::PathBuf;
use std::{env, fs};

use protobuf_codegen_pure::{Codegen, Customize};

/// Generates Rust from `.proto` files. Being part of a build script, it panics on any failure.
#[derive(Default)]
pub struct Builder {
    files: Vec<PathBuf>,
    includes: Vec<String>,
}

impl Builder {
    /// A builder with no files.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds every file in `folder`.
    pub fn search_dir_for_protos(&mut self, folder: &str) -> &mut Self {
        let listing = fs::read_dir(folder).expect("the folder of protos can be listed");
        self.files.extend(listing.map(|file| file.expect("a listed file exists").path()));
        self
    }

    /// Adds folders in which to look for imports.
    pub fn includes(&mut self, folders: &[String]) -> &mut Self {
        self.includes.extend_from_slice(folders);
        self
    }

    /// Does nothing: the parser has these built in.
    pub fn include_google_protos(&mut self) -> &mut Self {
        self
    }

    /// Writes a module for each file, and a `mod.rs`, to `$OUT_DIR/protos`.
    pub fn generate(&self) {
        let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR")).join("protos");
        fs::create_dir_all(&out).expect("OUT_DIR is writable");
        let customize = Customize {
            carllerche_bytes_for_bytes: Some(true),
            gen_mod_rs: Some(true),
            ..Customize::default()
        };
        Codegen::new()
            .out_dir(out)
            .inputs(&self.files)
            .includes(&self.includes)
            .customize(customize)
            .run()
            .expect("the protos compile");
    }
}
