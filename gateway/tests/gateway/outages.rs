use std::time::Duration;

use tonic::Code;

use crate::actions::printing;
use crate::farm::{Farm, assert_refused};

#[tokio::test]
async fn an_engine_restart_is_invisible_to_an_open_stream_even_if_the_job_is_lost() {
    for keep_data in [true, false] {
        let mut farm = Farm::start().await;
        let updates = farm.execute(&farm.action("cc").await).await;
        farm.restart_engine(keep_data).await;
        farm.complete(farm.claim().await, printing("ran")).await;
        assert_eq!(updates.finish().await, printing("ran"));
    }
}

#[tokio::test]
async fn an_engine_that_stays_away_ends_streams_but_not_the_cache() {
    let mut farm = Farm::with(|config| {
        config.update_interval = Duration::from_millis(5);
        config.engine_grace = Duration::from_millis(20);
    })
    .await;
    let cached = farm.action("cached").await;
    let updates = farm.execute(&cached).await;
    farm.complete(farm.claim().await, printing("ran")).await;
    updates.finish().await;
    let mut updates = farm.execute(&farm.action("cc").await).await;
    farm.stop_engine();
    let ending = crate::farm::eventually(async || updates.next().await.err()).await;
    assert_refused::<()>(Err(ending), Code::Unavailable, "engine");
    assert!(farm.execute(&cached).await.finish().await.cached_result);
}

#[tokio::test]
async fn an_operation_outlasts_its_gateway() {
    let farm = Farm::start().await;
    let first = farm.another_gateway().await;
    let mut updates = first.execute(&first.action("cc").await).await;
    first.stop().await;
    assert_refused(updates.next().await, Code::Unavailable, "stopping");
    let updates = farm.wait(updates.name()).await.unwrap();
    farm.complete(farm.claim().await, printing("ran")).await;
    assert_eq!(updates.finish().await, printing("ran"));
}

#[tokio::test]
async fn a_result_is_cached_though_no_client_listens() {
    let farm = Farm::start().await;
    let request = farm.action("cc").await;
    drop(farm.execute(&request).await);
    farm.complete(farm.claim().await, printing("ran")).await;
    assert!(farm.execute(&request).await.finish().await.cached_result);
}
