//! The codec beside the bincode crate, whose encoding it must keep.

use std::collections::BTreeMap;
use std::fmt::Debug;

use headrace_wire::codec;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{damaged, encoded, samples};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Unit;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Wrapped(u16);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Pair(i8, char);

/// The forms that serde has and the protocol does not use.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Rare {
    Tuple(Unit, Wrapped, Pair, ()),
    Struct { table: BTreeMap<u8, i16>, flag: bool },
}

fn agree<T: Serialize + DeserializeOwned + PartialEq + Debug>(values: impl IntoIterator<Item = T>) {
    let config = bincode::config::standard().with_limit::<{ 1 << 20 }>();
    let mut rng = fastrand::Rng::with_seed(1);
    for value in values {
        let bytes = encoded(&value);
        assert_eq!(bytes, bincode::serde::encode_to_vec(&value, config).unwrap(), "{value:?}");
        assert_eq!(codec::decode(&bytes), Ok(value));
        for bytes in (0..300).map(|_| damaged(&bytes, &mut rng)) {
            let mut rest = &bytes[..];
            let ours = codec::decode_next::<T>(&mut rest).map(|it| (it, bytes.len() - rest.len()));
            assert_eq!(
                ours.ok(),
                bincode::serde::decode_from_slice(&bytes, config).ok(),
                "{bytes:?}"
            );
        }
    }
}

#[test]
fn messages_are_written_read_and_refused_alike() {
    agree(samples::requests());
    agree(samples::replies());
}

#[test]
fn so_are_integers_at_the_edges_of_each_width() {
    let edges = (0..64).map(|bit| 1_u64 << bit).chain([125, 251]);
    let edges = edges.flat_map(|edge| [edge - 1, edge, edge + 1, edge.wrapping_neg(), !edge]);
    agree(edges.map(|n| (n, n as u32, n as u16, n as u8, n as i64, n as i32, n as i16)));
}

#[test]
fn so_are_the_rare_forms() {
    agree("aé€🦀".chars().map(|letter| Rare::Tuple(Unit, Wrapped(300), Pair(-3, letter), ())));
    agree([Rare::Struct { table: [(255, -300), (0, 1)].into(), flag: true }]);
    let floats = (1.5_f32, -0.1_f64);
    let theirs = bincode::serde::encode_to_vec(floats, bincode::config::standard()).unwrap();
    assert_eq!((codec::decode(&theirs), encoded(&floats)), (Ok(floats), theirs));
}
