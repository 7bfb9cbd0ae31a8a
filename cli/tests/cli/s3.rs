//! Where a gateway takes its bucket's credentials from.

use std::io::ErrorKind;
use std::net::TcpListener;

use crate::harness::{Farm, run};

#[test]
fn missing_credentials_stop_a_gateway_before_it_asks_anyone() {
    let (farm, listener) = (Farm::engine(""), TcpListener::bind("127.0.0.1:0").unwrap());
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    farm.write("empty", "\n");
    for (secret, fault) in [
        ("", "exactly one of secret_access_key, secret_access_key_file and secret_access_key_env"),
        ("secret_access_key = 'hush'\nsecret_access_key_env = 'B'", "exactly one of"),
        ("secret_access_key_env = 'hush'", "its variable is not set"),
        ("secret_access_key_file = 'hush'", "cannot be read from its file"),
        ("secret_access_key_file = 'empty'", "must be one word"),
        ("secret_access_key = 'hush hush'", "must be one word"),
        ("secret_access_key = 987654321", "expected quoted text"),
    ] {
        let table =
            format!("endpoint = '{endpoint}'\nbucket = 'b'\naccess_key_id = 'id'\n{secret}");
        farm.write("s3.toml", format!("[gateway.s3]\n{table}"));
        let mut command = farm.command("gateway --data store --config s3.toml --grpc 127.0.0.1:0");
        command.envs([("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "ambient")]);
        let log = run(&mut command, "").exits(1).says(fault).stderr;
        assert!(!log.contains("hush") && !log.contains("987654321"), "{log}");
    }
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}
