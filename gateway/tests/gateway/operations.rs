use std::time::Duration;

use headrace_cas::proto;
use headrace_cas::proto::longrunning::{
    GetOperationRequest, ListOperationsRequest, WaitOperationRequest,
};
use headrace_client::{JobSpec, State};
use tonic::{Code, Status};

use crate::actions::{assert_failed, printing, response_of};
use crate::farm::{Farm, assert_refused, patiently};

#[tokio::test]
async fn cancelling_a_running_action_takes_its_lease_and_the_next_runs() {
    let farm = Farm::start().await;
    let request = farm.action("cc").await;
    let first = farm.execute(&request).await;
    let job = farm.claim().await;
    farm.cancel(first.name()).await.unwrap();
    assert_failed(&first.finish().await, Code::Cancelled, "cancelled");
    assert!(farm.engine.complete(job.lease, "").await.unwrap_err().is_lease_lost());

    let second = farm.execute(&request).await;
    farm.complete(farm.claim().await, printing("ran")).await;
    farm.cancel(second.name()).await.unwrap();
    assert_eq!(second.finish().await, printing("ran"));
}

#[tokio::test]
async fn get_and_wait_show_an_operation_before_and_after_its_end() {
    let farm = Farm::start().await;
    let name = farm.execute(&farm.action("cc").await).await.name();
    let get = async || {
        let request = GetOperationRequest { name: name.clone() };
        farm.operations().get_operation(request).await.unwrap().into_inner()
    };
    let wait = async |timeout: Option<Duration>| {
        let request =
            WaitOperationRequest { name: name.clone(), timeout: timeout.map(proto::duration) };
        patiently(farm.operations().wait_operation(request)).await.unwrap().into_inner()
    };
    assert!(!get().await.done && !wait(Some(Duration::from_millis(1))).await.done);
    let run = async { farm.complete(farm.claim().await, printing("ran")).await };
    let (waited, ()) = tokio::join!(wait(None), run);
    assert_eq!(response_of(&waited), printing("ran"));
    assert_eq!(get().await, waited);
}

#[tokio::test]
async fn names_of_no_action_are_not_found_and_reach_no_other_job() {
    let farm = Farm::start().await;
    farm.engine.enqueue(JobSpec::default().id("mail")).await.unwrap();
    let other_instance = format!("other/{}", farm.execute(&farm.action("cc").await).await.name());
    for name in ["", "x", "operations/", "operations/none", "operations/mail", &other_instance] {
        assert_refused(farm.wait(name.into()).await, Code::NotFound, "");
        assert_refused(farm.cancel(name.into()).await, Code::NotFound, "");
        assert_refused(farm.wait(format!("{name}+own")).await, Code::NotFound, "");
    }
    assert_eq!(farm.engine.show("mail").await.unwrap().state, State::Pending);
}

#[tokio::test]
async fn a_listing_pages_through_the_actions_of_one_instance() {
    let farm = Farm::start().await;
    farm.engine.enqueue(JobSpec::default().attr("instance", "a")).await.unwrap();
    let mut names = Vec::new();
    for (program, instance) in ["a", "b", "b", "b", "a", "a"].into_iter().enumerate() {
        let mut request = farm.action(&program.to_string()).await;
        request.instance_name = instance.into();
        names.push(farm.execute(&request).await.name());
    }
    farm.complete(farm.claim().await, printing("ran")).await;
    let list = async |name: &str, filter: &str| {
        let (name, filter) = (name.into(), filter.into());
        let mut request =
            ListOperationsRequest { name, filter, page_size: 2, ..Default::default() };
        let mut found = Vec::new();
        loop {
            let page = farm.operations().list_operations(request.clone()).await?.into_inner();
            assert!(page.operations.len() <= 2);
            found.extend(page.operations.into_iter().map(|each| (each.name, each.done)));
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                found.sort();
                return Ok::<_, Status>(found);
            }
        }
    };
    let expected = [0, 4, 5].map(|at| (names[at].clone(), at == 0));
    assert_eq!(list("a", "").await.unwrap(), expected);
    assert_eq!(list("a/operations", "state=pending").await.unwrap(), expected[1..]);
    assert_eq!(list("", "").await.unwrap(), []);
    assert_refused(list("a", "colour=red").await, Code::InvalidArgument, "colour");
}
