//! Platform properties where one server is still the released one.

use crate::Version::{Current, Released};
use crate::harness::{Farm, Finished, Process, eventually, run};

fn remotely(farm: &Farm, gateway: &Process, line: &str) -> Finished {
    run(&mut farm.command(&format!("run --grpc {} {line}", gateway.address("grpc"))), "")
}

#[test]
fn a_released_executor_takes_hints_and_never_an_action_that_it_would_get_wrong() {
    let mut farm = Farm::engine("[gateway]\nunmatched_grace = '1s'");
    let gateway = farm.gateway();
    let flags = "--property container-image=ubuntu --property env-overrides=*";
    let _executor = farm.switch_to(&Released.binary()).executor("old", &gateway, flags);
    eventually("the executor", || farm.run("workers").lines().pop());
    for property in ["cache-silo-key=1", "EstimatedMemory=64MB", "Pool=", "container-image=ubuntu"]
    {
        remotely(&farm, &gateway, &format!("--property {property} -- true")).exits(0);
    }
    let refused = remotely(&farm, &gateway, "--property env-overrides=A=1 -- true");
    refused.exits(1).says("no worker offers headrace.platform=2");
}

#[test]
fn variables_are_refused_in_front_of_a_released_engine() {
    let mut farm = Farm::start(&Released.binary(), "engine", "");
    let gateway = farm.switch_to(&Current.binary()).gateway();
    remotely(&farm, &gateway, "--property env-var:A=1 -- true").exits(1).says("upgrade the engine");
}
