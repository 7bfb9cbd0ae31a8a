//! A real registry process, Debian's `docker-registry`, and images made of Debian's packages.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use headrace_test_registry::{Blob, Image};

use super::{Process, Secured, run};

/// It has one login, and serves nothing without it.
pub(crate) struct DockerRegistry {
    pub(crate) address: String,
    url: String,
    _server: Process,
    files: Secured,
}

impl DockerRegistry {
    pub(crate) const USER: &str = "builder";
    pub(crate) const PASSWORD: &str = "swordfish";
    const BCRYPT: &str = "$2b$04$TTMQeJnOAnLsfCc7xAx/kOFC5NN3N17j687ejc3sPRK2xh46kuiVi";

    /// `scheme` is `http` or `https`.
    pub(crate) fn start(scheme: &str) -> Self {
        let files = Secured::new(&[], "");
        let tls = if scheme == "https" { "certificate: server.pem, key: server.key" } else { "" };
        let config = format!(
            "version: 0.1\nstorage: {{filesystem: {{rootdirectory: {:?}}}}}\n\
             http: {{addr: '127.0.0.1:0', tls: {{{tls}}}}}\n\
             auth: {{htpasswd: {{realm: test, path: htpasswd}}}}\n",
            files.path("storage")
        );
        fs::write(files.path("registry.yml"), config).unwrap();
        fs::write(files.path("htpasswd"), format!("{}:{}\n", Self::USER, Self::BCRYPT)).unwrap();
        let mut command = Command::new("docker-registry");
        let mut server =
            Process::spawn(command.args(["serve", "registry.yml"]).current_dir(files.path("")));
        server.await_output("listening on ");
        let log = server.stderr();
        let address = log.split_once("listening on ").unwrap().1.split(['"', ',']).next().unwrap();
        let url = format!("{scheme}://{address}");
        Self { address: address.into(), url, _server: server, files }
    }

    /// The authority that signed its certificate.
    pub(crate) fn ca(&self) -> PathBuf {
        self.files.path("ca.pem")
    }

    /// Stores an image behind an index, and gives the index's reference.
    pub(crate) fn push(&self, repository: &str, image: &Image) -> String {
        let base = format!("{}/v2/{repository}", self.url);
        for blob in image.blobs() {
            let upload = self.send("POST", &format!("{base}/blobs/uploads/"), &Blob::new("", []));
            self.send("PUT", &format!("{upload}&digest={}", blob.digest), &blob);
        }
        let manifest = image.manifest();
        self.send("PUT", &format!("{base}/manifests/{}", manifest.digest), &manifest);
        self.send("PUT", &format!("{base}/manifests/1"), &Image::index(&[image]));
        format!("docker://{}/{repository}:1", self.address)
    }

    /// Gives the answer's `Location`.
    fn send(&self, method: &str, url: &str, body: &Blob) -> String {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--fail-with-body", "--noproxy", "*", "-w", "%header{location}"]);
        curl.args(["-u", &format!("{}:{}", Self::USER, Self::PASSWORD), "--cacert"]).arg(self.ca());
        curl.args(["-H", &format!("Content-Type: {}", body.media_type), "--data-binary", "@-"]);
        run(curl.args(["-X", method, url]), &body.bytes).exits(0).stdout
    }
}

/// An archive, written by GNU tar, of these installed packages and all that they depend on.
pub(crate) fn archive_of_packages(wanted: &[&str]) -> Vec<u8> {
    let listing = run(Command::new("dpkg-query").arg("-L").args(with_dependencies(wanted)), "");
    let listing = listing.exits(0).stdout;
    // No test needs these, which are half of the size.
    let is_needed = |path: &&str| {
        let spared = ["/usr/share/", "/gconv/", "/lto1", "lto-dump", "san.", "/libc.a"];
        path.starts_with('/') && !spared.iter().any(|part| path.contains(part))
    };
    // Packages still list files under `/bin` and `/lib`, which are symlinks into `/usr`.
    let resolve = |path: &Path| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    let paths = listing.lines().filter(is_needed).map(Path::new).filter_map(resolve);
    let paths: BTreeSet<_> = paths.filter(|path| path.symlink_metadata().is_ok()).collect();
    let names: String = paths.iter().map(|path| format!(".{}\n", path.display())).collect();
    let archive = tempfile::NamedTempFile::new().unwrap();
    let mut tar = Command::new("tar");
    run(tar.args(["-C", "/", "--no-recursion", "-T", "-", "-cf"]).arg(archive.path()), names)
        .exits(0);
    fs::read(archive).unwrap()
}

fn with_dependencies(wanted: &[&str]) -> BTreeSet<String> {
    let format = "${Package} ${Depends} ${Pre-Depends}\n";
    let table = run(Command::new("dpkg-query").args(["-W", "-f", format]), "").exits(0).stdout;
    let installed: HashMap<_, _> = table.lines().filter_map(|line| line.split_once(' ')).collect();
    let (mut found, mut left) = (BTreeSet::new(), wanted.to_vec());
    while let Some(package) = left.pop() {
        if found.insert(package.to_string()) {
            let words = installed[package].split([' ', ',', ':']);
            left.extend(words.filter(|word| installed.contains_key(word)));
        }
    }
    found
}
