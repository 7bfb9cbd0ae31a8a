//! Writing a layer's archive, well formed or not.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use tar::{Builder, EntryType, Header};

/// The time of every entry.
const TIME: u64 = 1_000_000_000;

/// A layer's archive. Names are written as they are given, with no check.
pub struct Layer(Builder<Vec<u8>>);

impl Default for Layer {
    fn default() -> Self {
        Self(Builder::new(Vec::new()))
    }
}

impl Layer {
    /// With these programs of the host in `/bin`, and the libraries that they need.
    pub fn of_programs(names: &[&str]) -> Self {
        let (mut layer, mut libraries) = (Self::default(), BTreeSet::new());
        for name in names {
            let search = env::var_os("PATH").expect("PATH is set");
            let mut places = env::split_paths(&search).map(|folder| folder.join(name));
            let program = places.find(|it| it.is_file()).expect("the program is on PATH");
            libraries.extend(Self::libraries_of(&program));
            layer = layer.host_file(&format!("bin/{name}"), &program);
        }
        libraries.iter().fold(layer, |layer, path| layer.host_file(&path.to_string_lossy(), path))
    }

    /// The shared libraries that a program of the host loads.
    pub fn libraries_of(program: &Path) -> Vec<PathBuf> {
        let listing = Command::new("ldd").arg(program).output().expect("ldd runs").stdout;
        let listing = String::from_utf8_lossy(&listing);
        listing.split_whitespace().filter(|it| it.starts_with('/')).map(Into::into).collect()
    }

    /// Adds an executable copy of a file of the host.
    pub fn host_file(self, path: &str, source: &Path) -> Self {
        self.entry(EntryType::Regular, path, 0o755, "", &fs::read(source).unwrap())
    }

    /// Adds a plain file, or a whiteout if it has such a name.
    pub fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.entry(EntryType::Regular, path, 0o644, "", content.as_ref())
    }

    /// Adds a folder.
    pub fn folder(self, path: &str) -> Self {
        self.entry(EntryType::Directory, path, 0o755, "", b"")
    }

    /// Adds a symlink.
    pub fn symlink(self, path: &str, target: &str) -> Self {
        self.entry(EntryType::Symlink, path, 0o777, target, b"")
    }

    /// Adds a hard link.
    pub fn hard_link(self, path: &str, target: &str) -> Self {
        self.entry(EntryType::Link, path, 0o644, target, b"")
    }

    /// Gives the next entry a PAX attribute.
    pub fn attribute(mut self, key: &str, value: &str) -> Self {
        self.0.append_pax_extensions([(key, value.as_bytes())]).unwrap();
        self
    }

    /// Adds any entry.
    pub fn entry(
        mut self,
        kind: EntryType,
        path: &str,
        mode: u32,
        link: &str,
        data: &[u8],
    ) -> Self {
        let mut header = Header::new_gnu();
        let fields = header.as_old_mut();
        for (field, text, long) in [
            (&mut fields.name, path, EntryType::GNULongName),
            (&mut fields.linkname, link, EntryType::GNULongLink),
        ] {
            match field.get_mut(..text.len()) {
                Some(field) => field.copy_from_slice(text.as_bytes()),
                None => self = self.entry(long, "././@LongLink", 0, "", text.as_bytes()),
            }
        }
        header.set_entry_type(kind);
        header.set_mode(mode);
        header.set_mtime(TIME);
        header.set_size(data.len() as u64);
        header.set_cksum();
        self.0.append(&header, data).unwrap();
        self
    }

    /// The archive, not compressed.
    pub fn tar(self) -> Vec<u8> {
        self.0.into_inner().unwrap()
    }
}
