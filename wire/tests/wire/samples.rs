//! Messages that between them show every variant and field, from the format fixtures.

use headrace_fixtures::{Fixtures, UNRELEASED};
use headrace_wire::frame::{ReplyFrame, RequestFrame};
use headrace_wire::{Reply, Request, codec};
use serde::de::DeserializeOwned;

fn frames<T: DeserializeOwned>(name: &str) -> Vec<T> {
    let fixtures = Fixtures::of(env!("CARGO_MANIFEST_DIR"));
    let samples = (1..=UNRELEASED).flat_map(|version| fixtures.samples(name, version));
    let frames: Vec<_> = samples.map(|sample| codec::decode(&sample.bytes).unwrap()).collect();
    assert!(!frames.is_empty(), "there are no {name}");
    frames
}

pub(crate) fn requests() -> Vec<Request> {
    frames("requests").into_iter().map(|frame: RequestFrame| frame.request).collect()
}

pub(crate) fn replies() -> Vec<Reply> {
    frames("replies").into_iter().map(|frame: ReplyFrame| frame.reply).collect()
}
