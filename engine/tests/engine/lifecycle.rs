//! Starting, reloading and stopping.

use std::sync::{Arc, Mutex};

use headrace_engine::policy::Policy;
use headrace_engine::{Engine, Error, Health, StorageError};
use headrace_wire::{Reply, Request};
use tempfile::tempdir;

use crate::rig::{self, Client, enqueue, refusal};

#[test]
fn a_new_folder_is_made_and_is_small() {
    let parent = tempdir().unwrap();
    let engine = rig::start(&parent.path().join("a/b"));
    Client::connect(&engine).enqueue("a", "x");
    let stats = engine.handle().stats();
    assert!((1..300_000).contains(&stats.disk_bytes), "{stats:?}");
    assert!(stats.syncs > 0 && stats.log_written_bytes > 0, "{stats:?}");
}

#[test]
fn a_folder_or_an_address_in_use_is_refused() {
    let (data, other) = (tempdir().unwrap(), tempdir().unwrap());
    let engine = rig::start(data.path());
    let error = Engine::start(rig::options(data.path())).unwrap_err();
    assert!(matches!(error, Error::Storage(StorageError::Locked { .. })), "{error}");
    let error = Engine::start(rig::options(other.path()).listen(engine.local_addr())).unwrap_err();
    assert!(error.to_string().contains(&engine.local_addr().to_string()), "{error}");
}

#[test]
fn a_file_in_place_of_the_folder_is_named_in_the_error() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let error = Engine::start(rig::options(file.path())).unwrap_err().to_string();
    assert!(error.contains(file.path().to_str().unwrap()), "{error}");
}

#[test]
fn a_stop_closes_connections_and_frees_the_folder_and_the_address() {
    let data = tempdir().unwrap();
    let engine = rig::start(data.path());
    let (handle, addr, mut client) =
        (engine.handle(), engine.local_addr(), Client::connect(&engine));
    assert_eq!(handle.health(), Health::Serving);
    handle.stop();
    engine.wait().unwrap();
    assert_eq!((handle.health(), client.frame()), (Health::Stopped, None));
    Engine::start(rig::options(data.path()).listen(addr)).unwrap();
}

#[test]
fn a_reload_applies_before_the_next_request_and_a_bad_one_changes_nothing() {
    let data = tempdir().unwrap();
    let config = Arc::new(Mutex::new(r#"{"queue": [{"name": "first"}]}"#));
    let text = config.clone();
    let read = move || {
        let config = serde_json::from_str(&text.lock().unwrap()).map_err(|_| "line 1: no good")?;
        Policy::new(config).map_err(|error| error.to_string())
    };
    let engine = Engine::start(rig::options(data.path()).on_reload(read)).unwrap();
    let mut client = Client::connect(&engine);
    let mut reload_and_enqueue = || {
        client.send([Request::Reload, enqueue("", "x")]);
        let (reloaded, enqueued) = (client.receive().reply, client.receive().reply);
        let Reply::Enqueued(jobs) = enqueued else { panic!("{enqueued:?}") };
        (reloaded, jobs[0].queue.clone())
    };
    assert_eq!(reload_and_enqueue(), (Reply::Warnings(vec![]), "first".into()));

    *config.lock().unwrap() = r#"{"queue": [{"name": "second"}, {"name": "shadowed"}]}"#;
    assert_eq!(engine.handle().reload().unwrap().len(), 1);

    *config.lock().unwrap() = "{";
    let (reloaded, queue) = reload_and_enqueue();
    assert_eq!((&*refusal(reloaded).message, &*queue), ("line 1: no good", "second"));

    let handle = engine.handle();
    *config.lock().unwrap() = "{}";
    drop(engine);
    assert_eq!(handle.reload(), Err("the engine has stopped".into()));
}

#[test]
fn a_reload_with_no_config_is_refused() {
    let data = tempdir().unwrap();
    let engine = rig::start(data.path());
    let mut client = Client::connect(&engine);
    assert!(refusal(client.call(Request::Reload)).message.contains("without a config file"));
    assert_eq!(client.call(Request::Ping), Reply::Done);
}
