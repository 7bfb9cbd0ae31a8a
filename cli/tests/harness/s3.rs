//! A real S3 server process: moto, from external/python/requirements.txt.

use std::process::Command;

use super::{Process, in_repository};

pub(crate) struct S3(Process);

impl S3 {
    pub(crate) const SECRET: &str = "a-secret-that-no-log-may-show";

    pub(crate) fn start() -> Self {
        let mut python =
            Command::new(std::env::var_os("HEADRACE_PYTHON").unwrap_or("python3".into()));
        python.arg("-B").arg(in_repository("cli/tests/external/python/s3_server.py"));
        let mut server = Process::spawn(python.arg(Self::SECRET));
        server.await_output("http listening on");
        Self(server)
    }

    pub(crate) fn address(&self) -> String {
        self.0.address("http")
    }

    pub(crate) fn table(&self) -> String {
        format!(
            "[gateway.s3]\nendpoint = 'http://{}'\nbucket = 'cache'\n\
             access_key_id = 'test'\nsecret_access_key = '{}'\n",
            self.address(),
            Self::SECRET
        )
    }

    /// The first page of the blobs and results, as XML.
    pub(crate) fn listing(&self) -> String {
        self.0.http_get("/cache?list-type=2&prefix=headrace/v1/data/")
    }
}
