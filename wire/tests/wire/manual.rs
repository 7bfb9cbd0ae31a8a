//! The manual's pages on the protocol, held to the types and their encoding.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use headrace_fixtures::{Kind, Serde, Shape, Type};
use headrace_wire::codec::Batch;
use headrace_wire::frame::{self, Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::*;

fn page(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference");
    fs::read_to_string(folder.join(name)).unwrap()
}

/// How the manual writes a type.
fn notation(shape: &Shape) -> String {
    let list = |items: Vec<String>| format!("({})", items.join(", "));
    match shape {
        Shape::Unknown => unreachable!(),
        Shape::Bool => "bool".into(),
        Shape::Unsigned(bits) => format!("u{bits}"),
        Shape::Signed(bits) => format!("i{bits}"),
        Shape::Text => "text".into(),
        Shape::Bytes => "bytes".into(),
        Shape::Optional(inner) => format!("optional {}", notation(inner)),
        Shape::List(item) => format!("list of {}", notation(item)),
        Shape::Tuple(items) if items.is_empty() => String::new(),
        Shape::Tuple(items) => list(items.iter().map(notation).collect()),
        Shape::Named(named) if named.name == "Duration" => "duration".into(),
        Shape::Named(named) if has_table(named) => named.name.clone(),
        Shape::Named(named) => list(
            named.members.iter().map(|(name, it)| format!("{name}: {}", notation(it))).collect(),
        ),
    }
}

/// The fields of a variant stand in the row of that variant.
fn has_table(named: &Type) -> bool {
    named.name != "Duration" && !named.name.contains("::")
}

/// The first three cells of each row that the type's table must have.
fn rows(named: &Type) -> Vec<String> {
    let header = match named.kind {
        Kind::Enum => "Tag | Variant | Contents",
        Kind::Struct => "Order | Field | Type",
        Kind::Record => "Bit | Field | Type",
    };
    let members = named.members.iter().enumerate();
    let rows = members.map(|(at, (name, shape))| format!("{at} | {name} | {}", notation(shape)));
    [header.into()].into_iter().chain(rows).collect()
}

/// A cell without its links and code marks.
fn plain(cell: &str) -> String {
    let mut parts = cell.trim().split("](");
    let first = parts.next().unwrap().to_owned();
    let text = parts.fold(first, |text, rest| text + rest.split_once(')').unwrap().1);
    text.replace(['[', '`'], "")
}

/// The rows under each heading of the third level.
fn tables(page: &str) -> BTreeMap<&str, Vec<String>> {
    let row = |line: &str| {
        let cells: Vec<_> = line.split('|').skip(1).map(plain).collect();
        assert!(!cells[cells.len() - 2].is_empty(), "no meaning is given: {line}");
        cells[..3].join(" | ")
    };
    let sections = page.split("\n### ").skip(1).map(|it| it.split_once('\n').unwrap());
    sections
        .map(|(name, text)| {
            (name, text.lines().filter(|it| it.starts_with("| ")).map(row).collect())
        })
        .collect()
}

#[test]
fn every_variant_and_field_has_its_row() {
    let frames = Serde::of::<(Hello, Greeting, RequestFrame, ReplyFrame)>();
    let page = page("protocol-messages.md");
    let mut tables = tables(&page);
    for (name, named) in frames.types().into_iter().filter(|(_, named)| has_table(named)) {
        assert_eq!(tables.remove(name).unwrap_or_default(), rows(named), "the table of {name}");
    }
    assert!(tables.is_empty(), "these are not in the protocol: {tables:?}");
}

/// The bytes of each block marked `text frame`: two spaces part them from their explanation.
fn examples(page: &str) -> Vec<Vec<u8>> {
    let blocks = page.split("```text frame\n").skip(1).map(|it| it.split_once("```").unwrap().0);
    let bytes = |block: &str| {
        let digits = block.lines().flat_map(|line| line.split("  ").next().unwrap().split(' '));
        digits.map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
    };
    blocks.map(bytes).collect()
}

fn framed(message: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame::write(message, &mut bytes);
    bytes
}

#[test]
fn the_examples_are_the_frames_that_they_say() {
    let request = |id, request| framed(&RequestFrame { id, resent_after: None, request });
    let reply = |id, position, reply| framed(&ReplyFrame { id, position, reply });
    let job = JobSpec::default().id("a").queue("q").payload("hi").priority(-1);
    let worker = WorkerSpec::default().name("w").queue("q");
    let claim = Claim::default().worker(worker).wait(Duration::from_secs(5));
    let lease = Lease::default().id("a").token(2);
    let claimed = Claimed::default().lease(lease.clone()).queue("q").payload("hi").attempt(1);
    let done = JobStatus::default().id("a").queue("q").state(State::Completed);
    let frames = [
        framed(&Hello { max_version: 1, ..Hello::new(0x0102_0304_0506_0708, String::new()) }),
        framed(&Greeting::Welcome { version: 1, position: 0 }),
        request(1, Request::Enqueue(Batch(vec![job]))),
        reply(1, 1, Reply::Enqueued(vec![Enqueued::default().id("a").queue("q")])),
        request(2, Request::Claim(claim.into())),
        reply(2, 2, Reply::Claimed(vec![claimed.ttl(Duration::from_secs(30))])),
        request(3, Request::Report(Report::default().lease(lease).result("ok"))),
        reply(3, 2, Reply::Status(done)),
    ];
    assert_eq!(examples(&page("protocol.md")), frames);
}
