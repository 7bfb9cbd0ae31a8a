//! Executors that cannot use their gateway, or one of their gateways.

use std::thread;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Farm, Http, Passage, Process, Relay, build, eventually};

const ACTIONS: usize = 48;
/// Only root may listen on this port, and no test does.
const REFUSING: &str = "127.0.0.1:1";

fn executor(farm: &Farm, name: &str, gateways: &[&str], flags: &str) -> Process {
    let list: Vec<_> = gateways.iter().map(|address| format!("grpc://{address}")).collect();
    let line = format!("executor --name {name} --data {name} --http 127.0.0.1:0 {flags}");
    Process::server(farm.command(&line).env("HEADRACE_CAS", list.join(",")))
}

fn await_readiness(executor: &Process, body: &str) {
    let status = if body == "ok" { 200 } else { 503 };
    eventually(body, || {
        let answer = Http::of(executor).send("GET /readyz", "");
        (answer.status == status && answer.body.trim() == body).then_some(())
    });
}

/// Sends all actions at once, and waits for their results after `meanwhile`.
fn build_while<T>(gateway: &Process, actions: usize, meanwhile: impl FnOnce() -> T) -> T {
    let send = |number| {
        let (grpc, script) = (gateway.address("grpc"), format!("sleep 0.2; echo {number}"));
        thread::spawn(move || build(&grpc, "build", "target", &script))
    };
    let calls: Vec<_> = (0..actions).map(send).collect();
    let kept = meanwhile();
    eventually("the build", || calls.iter().all(|call| call.is_finished()).then_some(()));
    calls.into_iter().for_each(|call| call.join().unwrap());
    kept
}

fn await_busy(executor: &Process) {
    let busy = || Http::of(executor).metric("executor_slots{state=\"busy\"}");
    eventually("busy slots", || (busy() == Some(4.0)).then_some(()));
}

/// The leases of all jobs. Each job must have completed at its first attempt.
fn leases_of_first_attempts(farm: &Farm, actions: usize) -> Vec<Value> {
    let ids = farm.run("list").exits(0).column("id");
    assert_eq!(ids.len(), actions);
    let leases = |id: &String| {
        let job = farm.one(&format!("show '{id}'"));
        assert!(job["state"] == "completed" && job["attempt"] == 1, "{job}");
        job["history"].as_array().unwrap().clone()
    };
    ids.iter().flat_map(leases).collect()
}

fn lose_the_gateway_in_mid_build(dispatch: &str, passage: Passage) {
    let farm = Farm::engine("");
    let gateway = farm.gateway();
    let relay = Relay::to(gateway.address("grpc"));
    let flags = format!("--slots 4 --dispatch {dispatch}");
    let mut cut = executor(&farm, "cut", &[&relay.address], &flags);
    await_readiness(&cut, "ok");
    let mut sound = build_while(&gateway, ACTIONS, || {
        await_busy(&cut);
        relay.set(passage);
        farm.executor("sound", &gateway, &flags)
    });
    let leases = leases_of_first_attempts(&farm, ACTIONS);
    let handed_back = leases.len() - ACTIONS;
    assert!((1..=4).contains(&handed_back), "each slot loses one action at most: {leases:?}");
    await_readiness(&cut, "the gateway does not answer");
    cut.await_output("the executor claims no actions");

    sound.terminate().exits(0);
    relay.set(Passage::Open);
    await_readiness(&cut, "ok");
    cut.await_output("the executor claims actions again");
    build(&gateway.address("grpc"), "next", "target", "echo back");
}

#[test]
fn an_executor_that_is_cut_off_from_its_gateway_costs_a_build_no_attempt() {
    lose_the_gateway_in_mid_build("pull", Passage::Closed);
}

#[test]
fn an_executor_whose_gateway_hangs_costs_a_build_no_attempt() {
    lose_the_gateway_in_mid_build("probe", Passage::Silent);
}

#[test]
fn an_executor_claims_nothing_until_a_gateway_takes_its_token() {
    let farm = Farm::engine("");
    let token = |secret: &str, role: &str| {
        let table = format!("[[token]]\nname = 'a'\nsecret = '{secret}'\nroles = ['{role}']");
        farm.write("strict.toml", table);
    };
    token("the-secret-of-another", "worker");
    let line = "gateway --data strict --config strict.toml --grpc 127.0.0.1:0";
    let mut strict = Process::server(&mut farm.command(line));
    let (grpc, flags) = (strict.address("grpc"), "--token the-secret-of-mine");
    let mut denied = executor(&farm, "denied", &[&grpc], flags);
    let refused = executor(&farm, "refused", &[REFUSING], "--dispatch probe");
    farm.one("enqueue --id junk --kind reapi --attempts 1");
    await_readiness(&refused, "the gateway does not answer");
    await_readiness(&denied, "the gateway refuses the executor's token");
    denied.await_output("does not know the access token");
    eventually("both to register", || (farm.run("workers").lines().len() == 2).then_some(()));

    token("the-secret-of-mine", "producer");
    strict.signal(Signal::HUP);
    denied.await_output("may not write results");
    assert_eq!(farm.one("show junk")["history"], Value::Array(Vec::new()));

    token("the-secret-of-mine", "worker");
    strict.signal(Signal::HUP);
    assert_eq!(farm.await_state("junk", "failed")["history"][0]["worker"], "denied");
}

#[test]
fn an_executor_fails_over_along_its_list_and_returns_to_an_earlier_gateway() {
    let farm = Farm::engine("");
    let gateway = farm.gateway();
    let [second, third] = [(); 2].map(|()| Relay::to(gateway.address("grpc")));
    let mut only =
        executor(&farm, "only", &[REFUSING, &second.address, &third.address], "--slots 4");
    build_while(&gateway, 16, || {
        await_busy(&only);
        second.set(Passage::Silent);
    });
    assert_eq!(leases_of_first_attempts(&farm, 16).len(), 16, "nothing is handed back");
    only.await_output(&format!("to=\"grpc://{}\"", third.address));

    second.set(Passage::Open);
    let moves = || only.stderr().matches(&format!("to=\"grpc://{}\"", second.address)).count();
    eventually("the return", || (moves() >= 2).then_some(()));
}

#[test]
fn an_action_is_handed_back_if_the_next_gateway_has_another_store() {
    let farm = Farm::engine("");
    let gateway = farm.gateway();
    let apart = Process::server(&mut farm.command("gateway --data apart --grpc 127.0.0.1:0"));
    let mut astray = executor(&farm, "astray", &[REFUSING, &apart.address("grpc")], "--slots 1");
    let _sound = build_while(&gateway, 1, || {
        astray.await_output("must share one store");
        astray.terminate().exits(0);
        farm.executor("sound", &gateway, "")
    });
    assert_eq!(leases_of_first_attempts(&farm, 1).last().unwrap()["worker"], "sound");
}

#[test]
fn a_list_with_a_bad_entry_is_refused() {
    let farm = Farm::engine("");
    farm.run("executor --cas grpc://127.0.0.1:1,nowhere").exits(1).says("\"nowhere\" is not");
    farm.run("executor --cas grpc://127.0.0.1:1,").exits(1).says("\"\" is not");
}
