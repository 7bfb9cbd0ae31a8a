//! Frames of version 1, which every later release must read and write byte for byte.

use std::fmt::Debug;

use headrace_wire::frame::{self, Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::{Refusal, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::samples;

/// `golden` holds one frame a line, in hexadecimal.
fn check<T: Serialize + DeserializeOwned + PartialEq + Debug>(golden: &str, messages: Vec<T>) {
    let mut lines = golden.lines();
    for message in messages {
        let mut bytes = Vec::new();
        frame::write(&message, &mut bytes);
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(Some(hex.as_str()), lines.next(), "{message:?}");
        let body = frame::peek(&bytes, bytes.len()).unwrap().unwrap();
        assert_eq!(codec::decode::<T>(body).unwrap(), message);
    }
    assert_eq!(lines.next(), None);
}

#[test]
fn handshake() {
    let hello =
        Hello { min_version: 1, max_version: 1, ..Hello::new(0x0102_0304_0506_0708, "t".into()) };
    check("11000000484452430101fd08070605040302010174", vec![hello]);
    let greetings = vec![
        Greeting::Welcome { version: 1, position: 9 },
        Greeting::Refused(Refusal::invalid("no")),
    ];
    check("03000000000109\n050000000100026e6f", greetings);
    let cluster = headrace_wire::ClusterInfo::default().node(1).term(2);
    let leader = Greeting::Leader { version: 1, position: 9, cluster: cluster.clone() };
    check("06000000020109030102\n0400000003030102", vec![leader, Greeting::NotLeader(cluster)]);
}

#[test]
fn requests() {
    let frames = (1..).zip(samples::requests()).map(|(id, request)| RequestFrame {
        id,
        resent_after: (id % 2 == 0).then_some(300),
        request,
    });
    check(include_str!("v1-requests.hex"), frames.collect());
}

#[test]
fn replies() {
    let frames =
        (0..).zip(samples::replies()).map(|(id, reply)| ReplyFrame { id, position: 300, reply });
    check(include_str!("v1-replies.hex"), frames.collect());
}
