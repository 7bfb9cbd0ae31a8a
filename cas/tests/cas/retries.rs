use std::time::Duration;

use headrace_cas::{Cas, Error, RetryPolicy};

use crate::fixture::digest;

#[tokio::test]
async fn a_store_that_never_answers_fails_every_call_in_bounded_time() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("grpc://{}", silent.local_addr().unwrap());
    let cas = Cas::connect(&url, RetryPolicy::new(Duration::from_millis(20), 2)).unwrap();
    let file = || {
        let file = tempfile::tempfile().unwrap();
        file.set_len(1).unwrap();
        file
    };
    let blob = digest([0]);
    for outcome in [
        cas.missing(&[blob]).await.map(drop),
        cas.read(&[blob]).await.map(drop),
        cas.write(vec![(blob, vec![0].into())]).await,
        cas.upload(blob, file()).await,
        cas.download(blob, file()).await,
    ] {
        assert!(matches!(outcome, Err(Error::Unavailable(_))), "{outcome:?}");
    }
}

#[tokio::test]
async fn a_malformed_address_is_refused() {
    for url in ["", "grpc://", "grpc://host", "https://host:1", "grpc://a b:1"] {
        let error = Cas::connect(url, RetryPolicy::default()).unwrap_err();
        assert!(error.to_string().contains("grpc://HOST:PORT"), "{url}");
    }
}
