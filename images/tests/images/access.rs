//! Logins, and who may have a cached image.

use headrace_test_registry::{Auth, Response};

use super::*;

#[test]
fn a_private_image_needs_its_login_even_when_it_is_cached() {
    for auth in [Auth::Basic, Auth::Token] {
        let rig = Rig::new();
        let image = saying("private");
        let by_tag = rig.registry.push("a:1", &image);
        rig.registry.protect("a", auth, "user:right");
        for reference in [&by_tag, &format!("{by_tag}@{}", image.manifest().digest)] {
            assert_eq!(text(rig.get_as(reference, "one", Some("right"))), "private");
            for tenant in ["one", "two"] {
                refused(rig.get_as(reference, tenant, None), "no login was given");
                refused(rig.get_as(reference, tenant, Some("wrong")), "401");
            }
            assert_eq!(text(rig.get_as(reference, "two", Some("right"))), "private");
        }
        assert_eq!(rig.registry.downloads(&image.layers[0]), 1);
    }
}

#[test]
fn a_manifest_that_names_a_cached_layer_does_not_get_it() {
    let other = Registry::start();
    let mut rig = Rig::with(|config| config.plain_http.push(other.address.clone()));
    let image = saying("private");
    rig.registry.protect("a", Auth::Token, "user:right");
    let private = rig.registry.push("a:1", &image);
    let path = rig.get_as(&private, "one", Some("right")).unwrap().layers().to_vec();
    other.intercept(|request| request.line.starts_with("HEAD").then(|| Response::new(200, [])));
    let references = [&rig.registry, &other].map(|registry| {
        registry.push_blob("b", image.blobs().remove(0));
        registry.push_manifest("b:1", image.manifest())
    });
    for _ in 0..2 {
        references.iter().for_each(|it| refused(rig.get_as(it, "two", None), "404"));
        rig.restart();
    }
    // One who has the bytes shares the folder.
    assert_eq!(rig.get_as(&other.push("b:1", &image), "two", None).unwrap().layers(), path);
}

#[test]
fn a_tag_and_a_login_are_checked_again_only_after_the_set_time() {
    let mut rig = Rig::new();
    let reference = rig.registry.push("a:1", &saying("old"));
    assert_eq!(text(rig.get(&reference)), "old");
    let asked = rig.registry.requests("").len();
    rig.registry.push("a:1", &saying("new"));
    assert_eq!(text(rig.get(&reference)), "old");
    assert_eq!(rig.registry.requests("").len(), asked);

    rig.config.recheck_after = Duration::from_millis(50);
    rig.restart();
    assert_eq!(text(rig.get(&reference)), "new");
    rig.registry.push("a:1", &saying("newer"));
    eventually("the tag to move", || text(rig.get(&reference)) == "newer");
    rig.registry.protect("a", Auth::Basic, "user:right");
    eventually("access to end", || rig.get(&reference).is_err());
    refused(rig.get(&reference), "401");
}

#[test]
fn the_operators_file_is_read_anew_and_yields_to_the_callers_login() {
    let mut rig = Rig::new();
    let (file, address) = (rig.folder.path().join("logins.json"), rig.registry.address.clone());
    let write = |password: &str| {
        let login = serde_json::json!({"username": "user", "password": password});
        fs::write(&file, serde_json::json!({"auths": {&address: login}}).to_string()).unwrap();
    };
    write("expired");
    rig.config.logins_file = Some(file.clone());
    rig.restart();
    let reference = rig.registry.push("a:1", &saying("private"));
    rig.registry.protect("a", Auth::Token, "user:right");
    refused(rig.get(&reference), "401");
    write("right");
    assert_eq!(text(rig.get(&reference)), "private");
    refused(rig.get_as(&reference, "", Some("wrong")), "401");
}

#[test]
fn an_outage_of_the_token_service_is_not_a_refusal() {
    let rig = Rig::new();
    let reference = rig.registry.push("a:1", &saying(""));
    rig.registry.protect("a", Auth::Token, "user:right");
    rig.registry.intercept(|it| it.line.contains("/token").then(|| Response::new(502, [])));
    unavailable(rig.get_as(&reference, "", Some("right")), "502");
}

#[test]
fn a_host_that_the_registry_redirects_to_never_sees_a_login() {
    let (rig, storage) = (Rig::new(), Registry::start());
    let image = saying("stored elsewhere");
    storage.push("a:1", &image);
    let reference = rig.registry.push_manifest("a:1", image.manifest());
    rig.registry.protect("a", Auth::Basic, "user:right");
    let address = storage.address.clone();
    rig.registry.intercept(move |request| {
        let (_, digest) = request.line.split_once("/blobs/")?;
        assert!(request.authorization.is_some());
        let location = format!("http://{address}/v2/a/blobs/{digest}");
        Some(Response::new(307, []).header("location", &location))
    });
    assert_eq!(text(rig.get_as(&reference, "one", Some("right"))), "stored elsewhere");
    storage.protect("a", Auth::Token, "user:right");
    refused(rig.get_as(&reference, "two", Some("right")), "401");
    let seen: Vec<_> = storage.requests("").into_iter().map(|it| it.authorization).collect();
    assert_eq!(seen, [None, None, None]);

    rig.registry.intercept(|_| Some(Response::new(302, []).header("location", "/again")));
    refused(rig.get(&reference), "redirected more than");
}

fn fail_with(rig: &Rig, status: u16) {
    // The long wait spares the test the retries.
    rig.registry.intercept(move |_| Some(Response::new(status, []).header("retry-after", "60")));
}

#[test]
fn a_grant_lasts_through_an_outage_but_not_past_a_refusal() {
    let rig = Rig::with(|config| config.recheck_after = Duration::ZERO);
    let reference = rig.registry.push("a:1", &saying("granted"));
    assert_eq!(text(rig.get(&reference)), "granted");
    fail_with(&rig, 429);
    let (asked, started) = (rig.registry.requests("").len(), Instant::now());
    (0..50).for_each(|_| assert_eq!(text(rig.get(&reference)), "granted"));
    let rechecks = (rig.registry.requests("").len() - asked) as u64;
    assert!((1..=1 + started.elapsed().as_secs()).contains(&rechecks), "{rechecks}");
    unavailable(rig.get_as(&reference, "other", None), "429");
    unavailable(rig.get_as(&reference, "", Some("other")), "429");

    fail_with(&rig, 403);
    eventually("the refusal", || rig.get(&reference).is_err());
    fail_with(&rig, 503);
    unavailable(rig.get(&reference), "503");
}

#[test]
fn a_grant_lasts_through_an_outage_only_for_the_set_time() {
    let grace = Duration::from_secs(2);
    let rig = Rig::with(|it| (it.recheck_after, it.outage_grace) = (Duration::ZERO, grace));
    let (reference, started) = (rig.registry.push("a:1", &saying("")), Instant::now());
    rig.get(&reference).unwrap();
    fail_with(&rig, 503);
    eventually("the grace to end", || rig.get(&reference).is_err());
    assert!(started.elapsed() >= grace);
    unavailable(rig.get(&reference), "503");
}

#[test]
fn a_grant_lasts_when_the_registry_is_gone() {
    let other = Registry::start();
    let rig = Rig::with(|config| {
        config.plain_http.push(other.address.clone());
        config.recheck_after = Duration::ZERO;
    });
    let reference = other.push("a:1", &saying("granted"));
    rig.get(&reference).unwrap();
    drop(other);
    assert_eq!(text(rig.get(&reference)), "granted");
}

#[test]
fn a_registry_that_falls_silent_in_an_outage_holds_nobody_up_for_long() {
    let rig = Rig::with(|config| config.recheck_after = Duration::ZERO);
    let reference = rig.registry.push("a:1", &saying("granted"));
    rig.get(&reference).unwrap();
    fail_with(&rig, 503);
    rig.get(&reference).unwrap();
    let gate = std::sync::Arc::new(std::sync::RwLock::new(()));
    let (_closed, waiting) = (gate.write().unwrap(), gate.clone());
    rig.registry.intercept(move |_| {
        drop(waiting.read());
        None
    });
    let (asked, started) = (rig.registry.requests("").len(), Instant::now());
    eventually("a recheck", || {
        text(rig.get(&reference)) == "granted" && rig.registry.requests("").len() > asked
    });
    (0..20).for_each(|_| assert_eq!(text(rig.get(&reference)), "granted"));
    assert!(started.elapsed() < Duration::from_secs(50));
    assert_eq!(rig.registry.requests("").len(), asked + 1);
}
