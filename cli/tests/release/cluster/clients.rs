//! Clients of both versions that never stop, and write down what they are told.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};

use headrace_client::{JobInfo, ListQuery, Options};
use tokio::runtime::Runtime;

use super::history::{Fact, History};
use super::load;
use super::nodes::Addresses;
use crate::Version::{self, Released};
use crate::harness::{PATIENCE, Process, eventually};

/// The current library, on connections that last, and a command line of each version.
pub(super) struct Clients {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    producer: tokio::task::JoinHandle<()>,
    consumers: [tokio::task::JoinHandle<()>; 2],
    runtime: Runtime,
    /// One released `work`, whose connection must follow the lead through every step.
    worker: Process,
}

struct Shared {
    addresses: Addresses,
    history: Arc<History>,
    stop: AtomicBool,
    /// How many jobs each version's command line has taken from enqueue to completion.
    rounds: [AtomicUsize; 2],
}

impl Clients {
    pub(super) fn start(addresses: &Addresses) -> Self {
        let shared = Arc::new(Shared {
            addresses: addresses.clone(),
            history: Arc::default(),
            stop: false.into(),
            rounds: Default::default(),
        });
        let threads = Version::BOTH.map(|version| {
            let shared = shared.clone();
            thread::spawn(move || {
                (0..).take_while(|_| !shared.stop.load(Relaxed)).for_each(|number| {
                    let rounds = usize::from(shared.round(version, number).is_some());
                    shared.rounds[version as usize].fetch_add(rounds, Relaxed);
                });
            })
        });
        let (runtime, history) = (Runtime::new().unwrap(), || shared.history.clone());
        let options = Options::new(addresses.0.join(","));
        let connect = || runtime.block_on(options.clone().connect()).unwrap();
        let producer = runtime.spawn(load::produce(connect(), history()));
        let consumers = [
            runtime.spawn(load::work(connect(), history())),
            runtime.spawn(load::read(options.clone(), history())),
        ];
        let worker = Process::spawn(&mut addresses.command(Released, "work --kind lasting -- cat"));
        Self { shared, threads: threads.into(), producer, consumers, runtime, worker }
    }

    /// Waits until every client has done some more work.
    pub(super) fn await_progress(&self) {
        let Shared { addresses, history, rounds, .. } = &*self.shared;
        for (version, rounds) in Version::BOTH.iter().zip(rounds) {
            let before = rounds.load(Relaxed);
            eventually(&format!("the {version:?} command line to finish jobs"), || {
                (rounds.load(Relaxed) > before + 3).then_some(())
            });
        }
        // Only the command lines' ids have a slash.
        let is_the_librarys =
            |fact: &Fact| matches!(fact, Fact::Accepted { id, .. } if !id.contains('/'));
        let before = history.count(is_the_librarys);
        eventually("the library to finish jobs", || {
            (history.count(is_the_librarys) > before + 10).then_some(())
        });
        let id = addresses.run(Released, "enqueue --kind lasting").exits(0).column("id").remove(0);
        addresses.run(Released, &format!("watch {id}")).exits(0);
    }

    /// Lets the jobs end, and checks that none is lost and that none has two results.
    pub(super) fn finish(mut self) {
        assert!(self.consumers.iter().all(|task| !task.is_finished()), "a client failed");
        self.shared.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        self.producer.abort();
        assert!(self.runtime.block_on(&mut self.producer).unwrap_err().is_cancelled());
        self.worker.terminate().exits(0);
        let jobs = eventually("every job to end", || {
            // Those that a command line enqueued or claimed with no answer are still to do.
            Version::BOTH.into_iter().for_each(|version| _ = self.shared.work(version));
            self.runtime.block_on(self.finished_jobs())
        });
        self.shared.history.check(&jobs);
        println!("{} jobs", jobs.len());
    }

    async fn finished_jobs(&self) -> Option<BTreeMap<String, JobInfo>> {
        let options = Options::new(self.shared.addresses.0.join(",")).timeout(PATIENCE);
        let client = options.connect_timeout(PATIENCE).connect().await.unwrap();
        let (mut jobs, mut cursor) = (BTreeMap::new(), Some(0));
        while let Some(from) = cursor {
            let page = client.list(ListQuery::default().max(256).cursor(from)).await.unwrap();
            page.jobs.iter().all(|job| job.state.is_final()).then_some(())?;
            let shown = page.jobs.iter().map(|job| client.show(&job.spec.id));
            let shown = futures_util::future::try_join_all(shown).await.unwrap();
            jobs.extend(shown.into_iter().map(|job| (job.spec.id.clone(), job)));
            cursor = page.next;
        }
        Some(jobs)
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

/// A command may fail while no node leads, and then the history says nothing about it. A kind for
/// each version keeps the other clients from taking its jobs.
impl Shared {
    fn round(&self, version: Version, number: u64) -> Option<()> {
        let id = format!("{version:?}/{number}");
        let line = format!("enqueue --id {id} --payload {id} --kind {version:?} --attempts 1000");
        self.addresses.run(version, &line).lines().pop()?;
        self.history.add(Fact::Enqueued { id });
        self.work(version)
    }

    fn work(&self, version: Version) -> Option<()> {
        let (sent, line) = (self.history.now(), format!("claim --kind {version:?} --ttl 10s"));
        let job = self.addresses.run(version, &line).lines().pop()?;
        let id = job["id"].as_str().unwrap().to_owned();
        let token = job["lease"].as_str().unwrap().parse().unwrap();
        self.history.add(Fact::Claimed { id: id.clone(), token, sent });
        let line = format!("complete {id} --lease {token} --result {token}");
        let status = self.addresses.run(version, &line).status;
        match status {
            Some(0) => self.history.add(Fact::Accepted { id, token }),
            Some(4) => self.history.add(Fact::Rejected { token }),
            _ => assert_eq!(status, Some(1)),
        }
        (status == Some(0)).then_some(())
    }
}
