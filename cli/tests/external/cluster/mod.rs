//! Three engines in network namespaces, under load, while the leader is killed, paused, cut off,
//! unplugged and robbed of its disk. It needs root, and takes about a minute.

mod history;
mod load;
mod network;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use headrace_client::{Client, ClusterInfo, ListQuery, MemberRole, Options};
use rustix::process::Signal;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use self::history::{Fact, History};
use self::network::{Network, host};
use crate::harness::{PATIENCE, Process, eventually};

const NODES: usize = 3;
const ROUNDS: usize = 2;
/// How long a fault lasts at least, which is longer than any election.
const FAULT: Duration = Duration::from_secs(2);

fn address(node: usize) -> String {
    format!("{}:7420", host(node))
}

struct Rig {
    engines: Vec<Process>,
    network: Network,
    folder: TempDir,
    runtime: Runtime,
    observer: Client,
    history: Arc<History>,
}

fn start_engine(network: &Network, folder: &TempDir, node: usize) -> Process {
    let mut command = network.command(node, env!("CARGO_BIN_EXE_headrace"));
    let (number, listen) = (node.to_string(), address(node));
    command.args([
        "engine",
        "--insecure",
        "--data",
        &number,
        "--node",
        &number,
        "--listen",
        &listen,
    ]);
    command.args((0..NODES).map(|peer| format!("--peer={peer}={}", address(peer))));
    Process::server(command.current_dir(folder))
}

impl Rig {
    fn start() -> Self {
        let (network, folder) = (Network::enter(NODES), tempfile::tempdir().unwrap());
        let engines = (0..NODES).map(|node| start_engine(&network, &folder, node)).collect();
        let runtime = Runtime::new().unwrap();
        let options = Options::new(address(0)).timeout(PATIENCE).connect_timeout(PATIENCE);
        let observer = runtime.block_on(options.connect()).unwrap();
        Self { engines, network, folder, runtime, observer, history: Arc::default() }
    }

    fn restart(&mut self, node: usize) {
        self.engines[node] = start_engine(&self.network, &self.folder, node);
    }

    /// Waits until every node is up and votes, and returns the leader and the term.
    fn await_whole(&self) -> (usize, u64) {
        let is_whole = |cluster: &ClusterInfo| {
            let votes = |role| matches!(role, MemberRole::Leader | MemberRole::Follower);
            cluster.members.iter().all(|it| it.reachable && votes(it.role) && it.behind < Some(50))
        };
        let ask = || self.runtime.block_on(self.observer.cluster()).ok().filter(is_whole);
        let cluster = eventually("the cluster to be whole", ask);
        (cluster.node.into(), cluster.term)
    }

    /// Lets the fault last until jobs have gone all the way through in spite of it.
    fn endure(&self) {
        sleep(FAULT);
        let accepted = || self.history.count(|fact| matches!(fact, Fact::Accepted { .. }));
        let before = accepted();
        eventually("jobs to complete", || (accepted() > before + 20).then_some(()));
    }

    fn set_isolated(&self, node: usize, is_cut: bool) {
        (1..NODES).for_each(|step| self.network.set_cut(node, (node + step) % NODES, is_cut));
    }

    fn kill(&mut self, leader: usize) {
        self.engines[leader].kill();
        self.endure();
        self.restart(leader);
    }

    /// It wakes up cut off from its peers, with its clients' requests waiting.
    fn pause(&mut self, leader: usize) {
        self.engines[leader].signal(Signal::STOP);
        self.set_isolated(leader, true);
        self.endure();
        self.engines[leader].signal(Signal::CONT);
        self.endure();
        self.set_isolated(leader, false);
    }

    fn isolate(&mut self, leader: usize) {
        self.set_isolated(leader, true);
        self.endure();
        self.set_isolated(leader, false);
    }

    fn unplug(&mut self, leader: usize) {
        self.network.set_unplugged(leader, true);
        self.endure();
        self.network.set_unplugged(leader, false);
    }

    fn replace_disk(&mut self, leader: usize) {
        self.engines[leader].kill();
        std::fs::remove_dir_all(self.folder.path().join(leader.to_string())).unwrap();
        self.restart(leader);
        self.endure();
    }

    fn kill_all(&mut self, _: usize) {
        self.engines.iter_mut().for_each(Process::kill);
        (0..NODES).for_each(|node| self.restart(node));
        self.endure();
    }

    async fn read_back(&self) -> BTreeMap<String, headrace_client::JobInfo> {
        let (mut jobs, mut cursor) = (BTreeMap::new(), Some(0));
        while let Some(from) = cursor {
            let page =
                self.observer.list(ListQuery::default().max(256).cursor(from)).await.unwrap();
            let shown = page.jobs.iter().map(|job| self.observer.show(&job.spec.id));
            let shown = futures_util::future::try_join_all(shown).await.unwrap();
            jobs.extend(shown.into_iter().map(|job| (job.spec.id.clone(), job)));
            cursor = page.next;
        }
        jobs
    }
}

#[test]
fn nothing_acknowledged_is_lost_and_no_job_has_two_results() {
    // The thread moves to another network, and a test's own thread may be used again.
    std::thread::spawn(run).join().unwrap();
}

fn run() {
    let mut rig = Rig::start();
    let (mut producers, mut others) = (Vec::new(), Vec::new());
    for node in 0..NODES {
        // Each is given one address, and learns the others.
        let (options, history) = (Options::new(address(node)), &rig.history);
        let connect = || rig.runtime.block_on(options.clone().connect()).unwrap();
        producers.push(rig.runtime.spawn(load::produce(connect(), history.clone())));
        others.push(rig.runtime.spawn(load::work(connect(), history.clone())));
        others.push(rig.runtime.spawn(load::read(options, history.clone())));
    }

    let faults =
        [Rig::kill, Rig::pause, Rig::isolate, Rig::unplug, Rig::replace_disk, Rig::kill_all];
    for fault in faults.into_iter().cycle().take(ROUNDS * faults.len()) {
        let (leader, term) = rig.await_whole();
        fault(&mut rig, leader);
        assert!(rig.await_whole().1 > term, "the fault brought no election");
    }

    assert!(producers.iter().chain(&others).all(|task| !task.is_finished()), "a client failed");
    for producer in producers {
        producer.abort();
        assert!(rig.runtime.block_on(producer).unwrap_err().is_cancelled());
    }
    let jobs = eventually("every job to end", || {
        let stats = rig.runtime.block_on(rig.observer.stats()).unwrap();
        let is_idle = stats.iter().all(|queue| queue.waiting + queue.pending + queue.running == 0);
        let jobs = is_idle.then(|| rig.runtime.block_on(rig.read_back()))?;
        jobs.values().all(|job| job.state.is_final()).then_some(jobs)
    });
    rig.history.check(&jobs);

    let rejected = rig.history.count(|fact| matches!(fact, Fact::Rejected { .. }));
    let reads = rig.history.count(|fact| matches!(fact, Fact::Seen { .. }));
    println!("{} jobs, {reads} reads, {rejected} late results rejected", jobs.len());
    assert!(rejected > 0 && reads > 0);
}
