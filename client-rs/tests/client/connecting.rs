//! Finding the engine, and noticing that it has gone.

use std::time::Duration;

use headrace_client::{Client, Error, Options, Refusal, RefusalKind};
use headrace_wire::frame::{self, Greeting, Hello};
use headrace_wire::{Request, codec};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::proxy::Proxy;
use crate::rig::{BRIEF, Rig, job, patient, soon};

/// A server that gives every hello the same answer.
async fn impostor(answer: impl Fn(Hello) -> Vec<u8> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut hello = vec![0; stream.read_u32_le().await.unwrap() as usize];
            stream.read_exact(&mut hello).await.unwrap();
            let answer = answer(codec::decode(&hello).unwrap());
            stream.write_all(&answer).await.unwrap();
        }
    });
    address
}

#[tokio::test]
async fn a_malformed_address_is_named() {
    for address in ["", "localhost", ":1", "127.0.0.1:99999", "tcp://127.0.0.1:1", "127.0.0.1:1,"] {
        let error = Client::connect(address).await.unwrap_err();
        assert!(matches!(&error, Error::Setup(cause) if cause.contains("HOST:PORT")), "{error}");
    }
}

#[test]
fn starting_outside_a_runtime_is_an_error() {
    assert!(matches!(Options::new("127.0.0.1:1").connect_lazy(), Err(Error::Setup(_))));
}

#[tokio::test]
async fn each_address_is_tried_and_each_failure_is_told() {
    let (rig, dead) = (Rig::start().await, Proxy::start().await);
    let web = impostor(|_| b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec()).await;
    let useless = format!("{}, {web}", dead.address);

    let Err(Error::Unreachable(causes)) = patient(&useless).connect().await else { panic!() };
    assert!(causes.contains(&dead.address), "{causes}");
    assert!(causes.contains(&format!("{web}: what listens there is not a Headrace engine")));

    let client = patient(&format!("{useless},{}", rig.proxy.address)).connect().await.unwrap();
    client.ping().await.unwrap();
}

#[tokio::test]
async fn a_server_that_speaks_only_tls_is_told_from_other_failures() {
    let tls = impostor(|_| b"\x15\x03\x03\x00\x02\x02\x32".to_vec()).await;
    let web = impostor(|_| b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec()).await;
    // Its cause has the word in it, and is not a failure of TLS.
    let busy = impostor(|_| {
        let refusal = Refusal::new(RefusalKind::Unavailable, "too many TLS clients");
        let mut answer = Vec::new();
        frame::write(&Greeting::Refused(refusal), &mut answer);
        answer
    })
    .await;
    for (addresses, is_tls) in [(format!("{tls},{web}"), true), (web, false), (busy, false)] {
        let failed = patient(&addresses).connect_detailed().await.unwrap_err();
        assert_eq!(failed.is_tls_failure(), is_tls, "{failed}");
        assert!(matches!(failed.error(), Error::Unreachable(_)), "{failed}");
        assert_eq!(failed.error(), &patient(&addresses).connect().await.unwrap_err());
    }
}

#[tokio::test]
async fn a_refused_token_fails_requests_at_once_and_is_never_shown() {
    let address = impostor(|hello| {
        let kind = match hello.token.as_str() {
            "secret" => RefusalKind::Unauthenticated,
            _ => RefusalKind::Invalid,
        };
        let mut answer = Vec::new();
        frame::write(&Greeting::Refused(Refusal::new(kind, "no")), &mut answer);
        answer
    })
    .await;
    let options = patient(&address).token("secret");
    let lazy = options.clone().connect_lazy().unwrap();
    assert!(!format!("{options:?} {lazy:?}").contains("secret"));
    for error in [options.connect().await.unwrap_err(), soon(lazy.ping()).await.unwrap_err()] {
        assert_eq!(error.refusal_kind(), Some(RefusalKind::Unauthenticated));
    }
}

#[tokio::test]
async fn a_lazy_client_waits_for_the_engine_and_never_sends_what_timed_out() {
    let mut rig = Rig::start().await;
    rig.stop_engine();
    let client = rig.options().connect_lazy().unwrap();
    let error = client.with_timeout(BRIEF).enqueue(job("late")).await.unwrap_err();
    assert!(matches!(&error, Error::NotSent(cause) if cause.contains(&rig.proxy.address)));
    assert!(!client.is_connected());

    let (enqueued, ()) = tokio::join!(biased; soon(client.enqueue(job("early"))), async {
        rig.start_engine()
    });
    enqueued.unwrap();
    assert!(client.is_connected());
    assert_eq!(client.show("late").await.unwrap_err().refusal_kind(), Some(RefusalKind::NotFound));
}

#[tokio::test]
async fn an_idle_client_pings_and_leaves_a_silent_connection() {
    let rig = Rig::start().await;
    let options = rig.options().ping_interval(BRIEF).ping_timeout(Duration::from_millis(500));
    let client = options.connect().await.unwrap();
    rig.proxy.until(|traffic| traffic.count(|request| *request == Request::Ping) >= 3).await;
    rig.proxy.lose_replies();
    let connections = rig.proxy.traffic().connections;
    rig.proxy.until(|traffic| traffic.connections > connections).await;
    soon(client.ping()).await.unwrap();
}

#[tokio::test]
async fn dropping_the_last_clone_ends_the_clients_tasks() {
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let rig = Rig::start().await;
    rig.observer.ping().await.unwrap();
    for engine_is_there in [true, false] {
        let before = tasks();
        let client = rig.options().connect().await.unwrap();
        client.clone().ping().await.unwrap();
        if !engine_is_there {
            rig.proxy.route(None);
        }
        assert!(tasks() > before);
        drop(client);
        soon(async {
            while tasks() > before {
                rig.observer.ping().await.unwrap();
            }
        })
        .await;
    }
}
