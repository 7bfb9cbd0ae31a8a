//! Bytes that are not a message.

use headrace_wire::codec::{self, Batch};
use headrace_wire::limits::MAX_BATCH_JOBS;
use headrace_wire::{JobSpec, Lease, Properties, Request, frame};

use crate::{damaged, encoded, samples};

#[test]
fn a_request_cut_short_or_with_bytes_after_it_is_an_error() {
    for mut bytes in samples::requests().iter().map(encoded) {
        assert!((0..bytes.len()).all(|len| codec::decode::<Request>(&bytes[..len]).is_err()));
        bytes.push(0);
        assert_eq!(
            codec::decode::<Request>(&bytes).unwrap_err().to_string(),
            "1 bytes follow its end"
        );
    }
}

#[test]
fn a_damaged_request_is_refused_or_read_as_another_whole_one() {
    let mut rng = fastrand::Rng::with_seed(1);
    for original in samples::requests().iter().map(encoded) {
        for _ in 0..500 {
            let bytes = damaged(&original, &mut rng);
            if let Ok(request) = codec::decode::<Request>(&bytes) {
                assert_eq!(codec::decode(&encoded(&request)), Ok(request));
            }
        }
    }
}

#[test]
fn a_length_is_refused_before_memory_is_taken_for_it() {
    let batch = codec::decode::<Batch<JobSpec>>(&encoded(&(MAX_BATCH_JOBS + 1)));
    assert!(batch.unwrap_err().to_string().contains("over the limit"));
    assert!(codec::decode::<String>(&encoded(&(1_u64 << 40))).is_err());
    assert_eq!(frame::peek(&[9, 0, 0, 0], 8).unwrap_err().len, 9);
    assert_eq!(frame::peek(&[8, 0, 0, 0, 1], 8), Ok(None));
}

#[test]
fn a_field_from_a_later_version_is_named_as_such() {
    let error = codec::decode::<Lease>(&[0b100, 0]).unwrap_err();
    assert_eq!(error.to_string(), "Lease has a field that this version does not know");
}

#[test]
fn properties_are_sorted_however_they_arrive() {
    let unsorted = vec![("b", "2"), ("a", "9"), ("b", "1"), ("a", "9")];
    let properties: Properties = codec::decode(&encoded(&unsorted)).unwrap();
    assert_eq!(properties.to_string(), "a=9 b=1 b=2");
    assert_eq!(properties.values("b").collect::<Vec<_>>(), ["1", "2"]);
}

#[test]
fn lists_that_are_small_in_a_frame_and_huge_in_memory_are_refused_as_a_whole() {
    use headrace_wire::limits::MAX_REQUEST_ENTRIES;
    use headrace_wire::{Claim, Request, WorkerSpec};

    let blanks = |count| vec![String::new(); count];
    let half = JobSpec::default().after(blanks(MAX_REQUEST_ENTRIES / 2));
    let worker = WorkerSpec::default().queues(blanks(MAX_REQUEST_ENTRIES + 1));
    for request in [
        Request::Enqueue(Batch(vec![half; 2])),
        Request::Claim(Claim::default().worker(worker).into()),
    ] {
        let error = codec::decode_bounded::<Request>(&encoded(&request)).unwrap_err();
        assert!(error.to_string().contains("entries in all"), "{error}");
    }
    for request in crate::samples::requests() {
        assert_eq!(codec::decode_bounded(&encoded(&request)), Ok(request));
    }
}
