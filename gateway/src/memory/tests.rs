use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::*;

const MIB: u64 = 1 << 20;

async fn stalled_clients_holding_all(memory: &Memory) -> Vec<Reservation> {
    let mut held = Vec::new();
    for _ in 0..4 {
        held.push(memory.for_client().reserve(4 * MIB).await);
    }
    held
}

#[tokio::test]
async fn one_client_cannot_take_more_than_its_share() {
    let memory = Memory::new(16 * MIB);
    let _share = memory.reserve(4 * MIB).await;
    assert!(memory.reserve(MIB).now_or_never().is_none() && memory.try_reserve(1).is_none());
    assert!(memory.for_client().reserve(4 * MIB).now_or_never().is_some());
    assert_eq!(memory.usage().used_bytes, 4 * MIB);
}

#[tokio::test]
async fn memory_goes_to_the_first_who_waits_and_a_cancelled_wait_keeps_none() {
    let memory = Memory::new(16 * MIB);
    let mut held = stalled_clients_holding_all(&memory).await;
    let [a, b, c] = [(); 3].map(|()| memory.for_client());
    let [mut cancelled, mut first, mut second] =
        [&a, &b, &c].map(|client| client.reserve(3 * MIB).boxed());
    for wait in [&mut cancelled, &mut first, &mut second] {
        assert!(wait.now_or_never().is_none());
    }
    drop((cancelled, held.pop()));
    assert!((&mut second).now_or_never().is_none());
    let first = first.now_or_never().unwrap();
    assert!((&mut second).now_or_never().is_none());
    drop(first);
    assert!(second.now_or_never().is_some());
    drop(held);
    assert_eq!((memory.usage().used_bytes, a.0.share.used_bytes()), (0, 0));
}

#[tokio::test]
async fn stalled_clients_that_hold_everything_stop_nobody_else() {
    let memory = Memory::new(16 * MIB);
    let _held = stalled_clients_holding_all(&memory).await;
    let small = memory.reserve(ALLOWANCE_BYTES).now_or_never().unwrap();
    assert!(memory.reserve(1).now_or_never().is_none());
    drop(small);
    let large = timeout(60 * STALL_TIME, memory.reserve(2 * MIB)).await.unwrap();
    assert_eq!(memory.usage().used_bytes, 18 * MIB);
    assert!(memory.reserve(ALLOWANCE_BYTES).now_or_never().is_some());
    drop(large);
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_stands_still_overdraws_the_budget_by_an_eighth_at_most() {
    let memory = Memory::new(16 * MIB);
    let _held = stalled_clients_holding_all(&memory).await;
    let reserve = async || timeout(60 * STALL_TIME, memory.for_client().reserve(MIB)).await.ok();
    let mut given: Vec<_> =
        join_all((0..50).map(|_| reserve())).await.into_iter().flatten().collect();
    assert_eq!((given.len(), memory.usage().used_bytes), (2, 18 * MIB));
    given.pop();
    assert!(reserve().await.is_some());
}

#[tokio::test(start_paused = true)]
async fn a_client_whose_share_stands_still_goes_on_while_others_are_served() {
    let memory = Memory::new(16 * MIB);
    let _share = memory.charge(4 * MIB);
    let others = async {
        for _ in 0..100 {
            // More than a share always goes through the queue.
            drop(memory.for_client().reserve(5 * MIB).await);
            tokio::time::sleep(STALL_TIME / 4).await;
        }
    };
    tokio::select! {
        _reservation = memory.reserve(MIB) => {}
        () = others => panic!("it waited for as long as the others were busy"),
    }
}

#[tokio::test]
async fn more_than_the_whole_budget_is_given_and_counted() {
    let memory = Memory::new(16 * MIB);
    let buffer = memory.reserve(40 * MIB).now_or_never().unwrap().holding([0]);
    assert_eq!(memory.usage().used_bytes, 40 * MIB);
    drop(buffer);
    assert_eq!(memory.usage().used_bytes, 0);
}
