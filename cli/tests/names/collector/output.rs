//! What each command prints with `--json`, and the status that it exits with.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;

use serde_json::Value;

use super::{CONFIG, FULL_JOB, Names, http};
use crate::harness::{Farm, Http, Process, eventually};

const GROUPS: [&str; 6] = ["cluster", "config", "log", "schedule", "set", "workflow"];

/// A farm whose commands are noted.
struct Observed {
    farm: Farm,
    names: Names,
}

impl Observed {
    fn start(binary: &Path, line: &str) -> Self {
        Self { farm: Farm::start(binary, line, CONFIG), names: Names::default() }
    }

    /// Runs a command to its end, and returns its last object.
    fn run(&mut self, line: &str) -> Value {
        let finished = self.farm.run(line);
        self.names.add(source(line), finished.status.map(|status| format!("exit={status}")));
        finished.lines().iter().for_each(|object| self.names.add_json(&source(line), object));
        finished.lines().pop().unwrap_or_default()
    }

    fn run_all(&mut self, lines: &[&str]) {
        lines.iter().for_each(|line| _ = self.run(line));
    }

    /// Starts a command that runs until it is stopped, and notes its first object.
    fn begin(&mut self, line: &str) -> (Process, Value) {
        let process = self.farm.spawn(line);
        let first =
            eventually(line, || serde_json::from_str(process.stdout().split_once('\n')?.0).ok());
        self.names.add_json(&source(line), &first);
        (process, first)
    }

    /// Claims a job, and returns the arguments of a report on it.
    fn lease(&mut self, id: &str) -> String {
        let claimed = self.run(&format!("claim --id {id} --worker w --ttl 1h --allow-unmatched"));
        format!("{id} --lease {}", claimed["lease"])
    }
}

fn source(line: &str) -> String {
    let words: Vec<_> = line.split(' ').collect();
    format!("output {}", words[..=usize::from(GROUPS.contains(&words[0]))].join(" "))
}

pub(super) fn of_clients(binary: &Path) -> Names {
    let mut it = Observed::start(binary, "engine");
    jobs(&mut it);
    sets_and_schedules(&mut it);
    workers(&mut it);
    it.run_all(&[
        "ping",
        "stats",
        "list",
        "events --after 0 --no-follow",
        "top --max 2 --interval 100ms",
        "pause mail",
        "resume mail",
        "explain --config headrace.toml --attr team=post",
        "config check headrace.toml",
        "enqueue --id routed --attr team=post",
    ]);
    it.farm.write("headrace.toml", CONFIG.replace("mail", "post"));
    it.run_all(&["reload", "migrate", "bench --jobs 10 --connections 1"]);
    it.run("bench --jobs 10 --connections 1 --rate 1000");
    // A cursor that the engine does not hold gives a gap.
    it.begin("events --after 1000000000");
    servers(&mut it);
    it.names
}

fn jobs(it: &mut Observed) {
    it.farm.write("jobs", FULL_JOB.replace('\n', ""));
    it.run_all(&[
        "enqueue --id first --queue mail --payload-base64 /w== --size-key size --attr team=a \
         --property os=linux",
        "enqueue --file jobs",
        "enqueue --file jobs",
        "enqueue --unique u --queue later",
        "enqueue --id second --queue mail",
        "sample --allow-unmatched",
        "still-pending first",
        "claim --queue empty",
        "show absent",
        "show",
    ]);
    let lease = it.lease("first");
    it.run(&format!("renew {lease} --progress half"));
    it.run_all(&["show first", &format!("release {lease}"), &format!("complete {lease}")]);
    let lease = it.lease("first");
    it.farm.write("result", [0xFF]);
    it.run(&format!("complete {lease} --result-file result --used-memory 1000 --used-cpu 1000"));
    let lease = it.lease("second");
    it.run_all(&[
        &format!("fail {lease} --reason broken"),
        "enqueue --id sized --queue later --size-key size",
        "show first",
        "show second",
        "show full",
        "show sized",
        "watch first",
        "watch second",
        "rerun --failed",
        "cancel second",
        "rerun second",
        "priority second low",
        "force full",
        "enqueue --id older --queue later --lock one --collapse",
        "enqueue --id newer --queue later --lock one --collapse",
        "watch older",
    ]);
}

fn sets_and_schedules(it: &mut Observed) {
    it.farm.write("flow.yaml", include_str!("every-key.yaml"));
    it.run_all(&[
        "set show s",
        "set priority s low",
        "set seal s",
        "set cancel s",
        "set watch s",
        "schedule put yearly --cron '0 0 1 1 *' --queue later",
        "schedule preview yearly --cron '0 0 1 1 *'",
        "schedule list",
        "schedule delete yearly",
        "workflow check flow.yaml",
        "workflow run flow.yaml --no-wait",
        "workflow schedule flow.yaml --cron '0 0 1 1 *' --missed skip",
    ]);
}

fn workers(it: &mut Observed) {
    it.run_all(&[
        "heartbeat --worker big --queue mail --property cores=2 --property max-mem=1000000 \
         --resource licence=1",
        "workers",
        "quarantine big",
        "enqueue --id worked --queue worked --attr team=a",
    ]);
    let mut offers = it.farm.spawn("offers --worker idle --queue offered");
    eventually("an offer", || {
        it.farm.run("enqueue --queue offered");
        offers.stdout().contains('\n').then_some(())
    });
    offers.terminate().lines().iter().for_each(|offer| it.names.add_json("output offers", offer));

    let _worker = it.begin("work --queue worked -- env");
    let variables = it.farm.await_state("worked", "completed")["result"].take();
    let variables = variables.as_str().unwrap_or_default().lines();
    for (name, _) in variables.filter_map(|line| line.strip_prefix("HEADRACE_")?.split_once('=')) {
        it.names.add(format!("variable for the program of work HEADRACE_{name}"), None::<&str>);
    }
}

fn servers(it: &mut Observed) {
    let any = "127.0.0.1:0";
    it.begin(&format!("engine --data engine --listen {any} --http {any}"));
    it.begin(&format!("up --data up --listen {any} --grpc {any} --http {any} --slots 1"));
    let (_gateway, gateway) =
        it.begin(&format!("gateway --data gateway --grpc {any} --http {any}"));
    let grpc = gateway["grpc"].as_str().expect("a gateway prints its address as `grpc`");
    let _executor =
        it.begin(&format!("executor --data executor --cas grpc://{grpc} --http {any} --slots 1"));
    it.run(&format!("run --grpc {grpc} --output made -- touch made"));
}

pub(super) fn of_data_commands(binary: &Path) -> Names {
    let mut it = Observed::start(binary, "engine");
    for id in ["first", "second", "third"] {
        it.farm.run(&format!("enqueue --id {id}"));
    }
    it.run("backup --data data saved");
    it.run_all(&["restore --data copy saved", "log verify --data copy", "log repair --data copy"]);
    it.run("log dump --data copy");

    let events = it.farm.run("log dump --data copy").lines();
    let second = events.iter().find(|line| line["event"].to_string().contains("second"));
    let place = second.and_then(|line| line["file"].as_str().zip(line["offset"].as_u64()));
    if let Some((file, offset)) = place {
        let path = it.farm.path("copy").join(file);
        let mut bytes = fs::read(&path).unwrap();
        bytes[offset as usize + 45] ^= 1;
        fs::write(path, bytes).unwrap();
    }
    it.run_all(&["log repair --data copy", "log repair --data copy --apply"]);
    it.names
}

/// A cluster of one, which expects a second member for a while.
pub(super) fn of_a_cluster(binary: &Path) -> Names {
    let mut it = Observed::start(binary, "engine");
    // On a loopback address of its own, no other test takes the port before the member does.
    let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), 1);
    let [own, absent] = [(); 2].map(|()| TcpListener::bind((host, 0)).unwrap());
    let address = own.local_addr().unwrap();
    drop(own);
    let line = format!("engine --data member --node 1 --peer 1={address} --listen {address}");
    let mut member = Process::server(it.farm.command(&line).args(["--http", "127.0.0.1:0"]));
    it.farm.address = address.to_string();
    eventually("a leader", || (it.farm.run("ping").status == Some(0)).then_some(()));
    it.run_all(&[
        "cluster status",
        "cluster transfer 1",
        &format!("cluster add 2={}", absent.local_addr().unwrap()),
        "cluster remove 2",
    ]);
    http::add_cluster(&mut it.names, &Http::of(&member));
    member.kill();
    it.run("log verify --data member");
    it.names
}
