//! The log's events and the snapshot's items, held to the samples in `tests/formats`.

use headrace_fixtures::{Fixtures, Serde};

use super::Event;
use super::image::Item;

pub(crate) fn events() -> Serde {
    Serde::of::<Event<'static>>()
}

pub(crate) fn items() -> Serde {
    Serde::of::<Item<'static>>()
}

#[test]
fn every_event_keeps_its_format() {
    Fixtures::of(env!("CARGO_MANIFEST_DIR")).check("events", &events());
}

#[test]
fn every_snapshot_item_keeps_its_format() {
    Fixtures::of(env!("CARGO_MANIFEST_DIR")).check("items", &items());
}
