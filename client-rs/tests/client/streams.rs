//! Watches, offers and subscriptions.

use headrace_client::{ChangeFilter, Event, RefusalKind, State, Subscription};
use headrace_wire::Request;

use crate::rig::{HOUR, Rig, job, soon, worker};

async fn next_change(subscription: &mut Subscription) -> (String, State) {
    match soon(subscription.next()).await.unwrap() {
        Event::Change(change) => (change.id, change.state),
        Event::Gap => panic!("nothing was dropped"),
    }
}

#[tokio::test]
async fn a_watch_follows_a_job_across_a_restart_to_its_end() {
    let (mut rig, client) = Rig::with_client().await;
    assert_eq!(client.watch("a").await.unwrap_err().refusal_kind(), Some(RefusalKind::NotFound));
    let claimed = rig.lease(&client, "a", HOUR).await;
    let mut watch = client.watch("a").await.unwrap();
    assert_eq!(watch.next().await.unwrap().unwrap().state, State::Running);
    rig.restart_engine();
    assert_eq!(soon(watch.next()).await.unwrap().unwrap().state, State::Running);
    client.complete(claimed.lease, "out").await.unwrap();
    while soon(watch.next()).await.unwrap().is_some() {}
    assert_eq!(watch.finished().await.unwrap().result, "out");
}

#[tokio::test]
async fn offers_reopen_after_a_restart() {
    let (mut rig, client) = Rig::with_client().await;
    let mut offers = client.offers(worker()).await.unwrap();
    for id in ["before", "after"] {
        assert_eq!(soon(offers.next()).await.unwrap(), []);
        rig.enqueue(id).await;
        assert_eq!(soon(offers.next()).await.unwrap()[0].id, id);
        rig.restart_engine();
    }
}

#[tokio::test]
async fn dropped_streams_are_withdrawn_and_not_reopened() {
    let (rig, client) = Rig::with_client().await;
    rig.enqueue("a").await;
    drop((client.watch("a").await.unwrap(), client.offers(worker()).await.unwrap()));
    client.ping().await.unwrap();
    rig.proxy.cut();
    soon(client.ping()).await.unwrap();

    let traffic = rig.proxy.traffic();
    let streams = traffic.requests.iter();
    let streams =
        streams.filter(|frame| matches!(frame.request, Request::Watch(_) | Request::Offers(_)));
    let withdrawals = streams.map(|frame| traffic.count(|it| *it == Request::Withdraw(frame.id)));
    assert_eq!(withdrawals.collect::<Vec<_>>(), [1, 1]);
}

#[tokio::test]
async fn a_subscription_yields_each_change_once_across_a_restart_and_resumes_by_cursor() {
    let (mut rig, client) = Rig::with_client().await;
    let filter = ChangeFilter::Queue("q".into());
    rig.enqueue("earlier").await;
    let mut subscription = client.subscribe(filter.clone(), None).await.unwrap();
    rig.observer.enqueue_batch(vec![job("a"), job("x").queue("other"), job("b")]).await.unwrap();
    assert_eq!(next_change(&mut subscription).await, ("a".into(), State::Pending));
    let mut resumed = client.subscribe(filter, Some(subscription.cursor())).await.unwrap();

    rig.restart_engine();
    rig.observer.cancel("a").await.unwrap();
    for subscription in [&mut subscription, &mut resumed] {
        assert_eq!(next_change(subscription).await, ("b".into(), State::Pending));
        assert_eq!(next_change(subscription).await, ("a".into(), State::Cancelled));
    }
}

#[tokio::test]
async fn a_subscription_is_told_of_changes_that_the_engine_does_not_hold() {
    let (rig, client) = Rig::with_client().await;
    let from_another_engine = Some(1 << 40);
    let mut subscription = client.subscribe(ChangeFilter::All, from_another_engine).await.unwrap();
    assert_eq!(soon(subscription.next()).await.unwrap(), Event::Gap);
    rig.enqueue("a").await;
    assert_eq!(next_change(&mut subscription).await, ("a".into(), State::Pending));
}
