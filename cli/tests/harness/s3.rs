//! A real S3 server process: SeaweedFS, whose program `weed` must be on `PATH`.

use std::net::TcpListener;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use super::{Process, eventually, run};

const PARTS: [&str; 4] = ["s3", "master", "volume", "filer"];

pub(crate) struct S3 {
    _server: Process,
    /// Its own, so that no other test takes a port before the server has.
    host: String,
    /// Two for each part. They must differ between servers, which name sockets in /tmp after them.
    ports: [u16; 8],
    _folder: TempDir,
}

impl S3 {
    pub(crate) const SECRET: &str = "a-secret-that-no-log-may-show";

    pub(crate) fn start() -> Self {
        let [a, b, c] = [(); 3].map(|()| fastrand::u8(1..255));
        let (host, folder) = (format!("127.{a}.{b}.{c}"), tempfile::tempdir().unwrap());
        let identity = |name: &str, actions: &[&str]| {
            let credentials = [json!({"accessKey": name, "secretKey": Self::SECRET})];
            json!({"name": name, "credentials": credentials, "actions": actions})
        };
        // The last is for tests that look for a leak of the key's id.
        let users = ["test", Self::SECRET].map(|name| identity(name, &["Read", "Write", "List"]));
        let identities = [&[identity("admin", &["Admin"])], &users[..]].concat();
        let config = json!({"identities": identities}).to_string();
        std::fs::write(folder.path().join("s3.json"), config).unwrap();
        let listeners = [(); 8].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let ports = listeners.map(|listener| listener.local_addr().unwrap().port());
        let line = format!(
            "server -dir=. -ip={host} -ip.bind={host} -master.telemetry=false -master.peers=none \
             -master.volumeSizeLimitMB=1024 -volume.max=40 -filer -filer.localSocket=filer.sock \
             -s3 -s3.port.iceberg=0 -s3.localSocket=s3.sock -s3.config=s3.json"
        );
        let mut weed = Command::new("weed");
        weed.args(line.split(' ')).current_dir(&folder);
        for (part, pair) in PARTS.into_iter().zip(ports.chunks(2)) {
            weed.args([
                format!("-{part}.port={}", pair[0]),
                format!("-{part}.port.grpc={}", pair[1]),
            ]);
        }
        let s3 = Self { _server: Process::spawn(&mut weed), host, ports, _folder: folder };
        eventually("the bucket", || s3.request(&["-X", "PUT"], "cache"));
        eventually("room in the bucket", || {
            s3.request(&["-X", "PUT", "-d", "ready"], "cache/ready")
        });
        s3
    }

    fn request(&self, flags: &[&str], path: &str) -> Option<String> {
        let mut curl = Command::new("curl");
        curl.args(["-sf", "-m", "30", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
        curl.args(["-H", "x-amz-content-sha256:UNSIGNED-PAYLOAD", "-u"]);
        curl.arg(format!("admin:{}", Self::SECRET)).args(flags);
        let answer = run(curl.arg(format!("http://{}/{path}", self.address())), "");
        (answer.status == Some(0)).then_some(answer.stdout)
    }

    pub(crate) fn address(&self) -> String {
        format!("{}:{}", self.host, self.ports[0])
    }

    pub(crate) fn table(&self) -> String {
        format!(
            "[gateway.s3]\nendpoint = 'http://{}'\nbucket = 'cache'\n\
             access_key_id = 'test'\nsecret_access_key = '{}'\n",
            self.address(),
            Self::SECRET
        )
    }

    /// The first page of the objects in a folder beneath the gateways' prefix, as XML.
    pub(crate) fn listing(&self, folder: &str) -> String {
        let prefix = format!("headrace/{folder}/").replace('/', "%2F");
        self.request(&[], &format!("cache?list-type=2&prefix={prefix}")).expect("a listing")
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        for (part, pair) in PARTS.into_iter().zip(self.ports.chunks(2)) {
            _ = std::fs::remove_file(format!("/tmp/seaweedfs-{part}-grpc-{}.sock", pair[1]));
        }
    }
}
