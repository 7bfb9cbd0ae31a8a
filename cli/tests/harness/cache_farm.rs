//! An HTTP cache with tokens, as two machines see it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::{Farm, Http, Process, S3, Secured};

#[derive(Clone, Copy)]
pub(crate) enum Storage {
    /// Both machines use one `headrace up`.
    Disk,
    /// Each machine uses a gateway of its own, and the two share only a bucket.
    S3,
}

pub(crate) struct CacheFarm {
    gateways: Vec<Process>,
    farm: Farm,
    _s3: Option<S3>,
}

/// A machine that builds: an empty home folder, a server to use, and a token.
pub(crate) struct Machine<'a> {
    pub(crate) server: &'a Process,
    pub(crate) token: String,
    pub(crate) home: PathBuf,
}

impl CacheFarm {
    pub(crate) fn start(storage: Storage) -> Self {
        let token = |role| {
            let secret = Secured::secret(role);
            format!("[[token]]\nname = '{role}'\nroles = ['{role}']\nsecret = '{secret}'\n")
        };
        let tokens = ["producer", "cache-write", "cache-read"].map(token).concat();
        if matches!(storage, Storage::Disk) {
            return Self { gateways: Vec::new(), farm: Farm::up(&tokens, 1), _s3: None };
        }
        let s3 = S3::start();
        let farm = Farm::engine(&(tokens + &s3.table()));
        let gateway = |data| {
            let flags = "--config headrace.toml --grpc 127.0.0.1:0 --http 127.0.0.1:0";
            let mut command = farm.command(&format!("gateway --data {data} {flags}"));
            Process::server(command.env("HEADRACE_TOKEN", Secured::secret("producer")))
        };
        Self { gateways: vec![gateway("first"), gateway("second")], farm, _s3: Some(s3) }
    }

    /// The machine that fills the cache.
    pub(crate) fn writer(&self) -> Machine<'_> {
        self.machine(self.gateways.first(), "cache-write")
    }

    /// The machine that may only read.
    pub(crate) fn reader(&self) -> Machine<'_> {
        self.machine(self.gateways.last(), "cache-read")
    }

    fn machine<'a>(&'a self, gateway: Option<&'a Process>, role: &str) -> Machine<'a> {
        let (server, home) = (gateway.unwrap_or(&self.farm.server), self.farm.path(role));
        fs::create_dir_all(&home).unwrap();
        Machine { server, token: Secured::secret(role), home }
    }
}

impl Machine<'_> {
    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.server.address("http"))
    }

    /// The same with the token as its password.
    pub(crate) fn url_with_token(&self, path: &str) -> String {
        self.url(path).replace("http://", &format!("http://user:{}@", self.token))
    }

    /// Runs in the home folder, with none of the settings of whoever runs the test.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&self.home).env_clear().env("HOME", &self.home);
        command.env("LANG", "C.UTF-8").env("PATH", std::env::var_os("PATH").unwrap());
        command
    }

    pub(crate) fn write(&self, name: &str, content: &str) {
        fs::write(self.home.join(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.home.join(name)).expect(name)
    }

    /// The hits that its server has counted for `ac`, `cas` or `value`.
    pub(crate) fn hits(&self, kind: &str) -> u64 {
        let bearer = format!("Bearer {}", Secured::secret("producer"));
        let series = format!("http_cache_lookups_total{{kind=\"{kind}\",result=\"hit\"}}");
        Http::of(self.server).with("Authorization", &bearer).metric(&series).unwrap() as u64
    }
}
