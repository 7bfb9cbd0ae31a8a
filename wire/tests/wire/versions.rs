//! Keeping to an older version.

use headrace_wire::codec::{self, Batch};
use headrace_wire::version::{Addition, Reach, Version};
use headrace_wire::{ClusterInfo, JobSpec, MemberInfo, Reply, Request, frame};

use crate::encoded;

/// As if version 2 had brought these.
const NEW: Version = Version::NEWEST.additions(&[
    Addition::new(2, "JobSpec", 3, "priority", Reach::Log),
    Addition::new(2, "Request", 10, "Stats", Reach::Requests),
]);

fn encoded_for(version: Version, value: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    codec::encode_for(version, value, &mut bytes).unwrap();
    bytes
}

fn enqueue(priority: i32) -> Request {
    let job = JobSpec::default().id("a").priority(priority).group("after the lacked field");
    Request::Enqueue(Batch(vec![job.clone(), job]))
}

fn lacked(version: Version, request: &Request) -> Option<String> {
    let decoded = codec::decode_for::<Request>(version, &encoded(request));
    decoded.err().map(|error| error.lacked().unwrap().to_string())
}

#[test]
fn an_older_reader_gets_a_record_without_the_newer_fields() {
    let cluster = |level| {
        let member = MemberInfo::default().node(1).disk_full(true).supported_level(level);
        Reply::Cluster(ClusterInfo::default().members(vec![member]).feature_level(level).into())
    };
    assert_eq!(encoded_for(Version::NEWEST, &cluster(2)), encoded(&cluster(2)));
    assert_eq!(encoded_for(Version::NEWEST.wire(1), &cluster(2)), encoded(&cluster(0)));
    assert_eq!(encoded_for(NEW.wire(1), &enqueue(7)), encoded(&enqueue(0)));
}

#[test]
fn a_newer_variant_is_not_written_for_an_older_reader() {
    let mut out = vec![7];
    let error = frame::write_for(NEW.wire(1), &(1, Request::Stats), &mut out).unwrap_err();
    assert_eq!((error.to_string(), out), ("Request.Stats".into(), vec![7]));
}

#[test]
fn an_older_connection_may_not_use_what_came_later() {
    assert_eq!(lacked(NEW.wire(1), &enqueue(7)).unwrap(), "JobSpec.priority");
    assert_eq!(lacked(NEW.wire(1), &Request::Stats).unwrap(), "Request.Stats");
    assert_eq!(lacked(NEW.wire(1), &enqueue(0)), None);
    assert_eq!(lacked(NEW, &enqueue(7)), None);
}

#[test]
fn a_low_feature_level_holds_back_only_what_reaches_the_log() {
    assert_eq!(lacked(NEW.level(1), &enqueue(7)).unwrap(), "JobSpec.priority");
    assert_eq!(lacked(NEW.level(1), &Request::Stats), None);
}

#[test]
fn what_a_later_version_may_have_added_is_told_from_damage() {
    let is_too_new = |bytes: &[u8]| codec::decode::<Request>(bytes).unwrap_err().is_too_new();
    assert!(is_too_new(&[250]), "a variant");
    assert!(is_too_new(&encoded(&(3_u8, 1_u64 << 63))), "a field of a renewal");
    assert!(!is_too_new(&[6, 5, b'a']), "a text that is cut short");
}
