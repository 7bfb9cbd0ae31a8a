//! The frames of each version, which every later release must read and write byte for byte.

use headrace_fixtures::{Fixtures, Format, Parts, Serde, UNRELEASED};
use headrace_wire::frame::{Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::version::ADDITIONS;

/// Also checks that each variant and field is listed as an addition of the version that has its
/// first sample. One that is not listed would be sent to peers that cannot read it.
fn check(name: &str, format: &Serde) {
    let fixtures = Fixtures::of(env!("CARGO_MANIFEST_DIR"));
    fixtures.check(name, format);
    let parts_in = |version| -> Parts {
        let samples = fixtures.samples(name, version).into_iter();
        samples.flat_map(|sample| format.read(&sample.bytes).unwrap().parts).collect()
    };
    let parts: Vec<_> = (1..=UNRELEASED).map(parts_in).collect();
    for (owner, named) in format.types() {
        for (position, (member, _)) in (0..).zip(&named.members) {
            let part = named.part(member);
            let sampled = (1..).zip(&parts).find(|(_, parts)| parts.contains(&part)).unwrap().0;
            let listed = ADDITIONS.iter().find(|it| (it.owner, it.position) == (owner, position));
            let listed = listed.map_or((1, &**member), |it| (it.version, it.name));
            assert_eq!(listed, (sampled, &**member), "ADDITIONS is wrong about {part}");
        }
    }
}

#[test]
fn the_handshake_keeps_its_format() {
    check("hello", &Serde::of::<Hello>());
    check("greetings", &Serde::of::<Greeting>());
}

#[test]
fn every_request_keeps_its_format() {
    check("requests", &Serde::of::<RequestFrame>());
}

#[test]
fn every_reply_keeps_its_format() {
    check("replies", &Serde::of::<ReplyFrame>());
}
