//! The indexed scheduler against one that scans every job for every claim.

use std::collections::BTreeMap;

use fastrand::Rng;
use headrace_wire::*;
use serde_json::json;

use super::rig::*;

struct Job {
    spec: JobSpec,
    cores: u64,
    state: State,
    worker: usize,
    lease: Lease,
}

struct Machine {
    spec: WorkerSpec,
    cores: u64,
}

/// A group's place in the rotation, and the jobs that it has had there.
type Turn = (u64, u32);

#[derive(Default)]
struct Naive {
    /// In order of arrival.
    jobs: Vec<Job>,
    machines: Vec<Machine>,
    turns: BTreeMap<String, Turn>,
    last_turn: u64,
    /// A group's place among the jobs of one class.
    places: BTreeMap<(String, String), u64>,
}

impl Machine {
    fn fits(&self, job: &Job) -> bool {
        let os = match (job.spec.properties.get("os"), self.spec.properties.get("os")) {
            (None, _) => true,
            (Some(_), None) => self.spec.allow_unmatched,
            (wanted, offered) => wanted == offered,
        };
        let queues = &self.spec.queues;
        os && job.cores <= self.cores && (queues.is_empty() || queues.contains(&job.spec.queue))
    }
}

impl Naive {
    /// A job's group, and its class: who fits it, and the keys of its properties.
    fn place_key(&self, job: &Job) -> (String, String) {
        let fitting: Vec<_> = self.machines.iter().map(|machine| machine.fits(job)).collect();
        let keys: Vec<_> = job.spec.properties.iter().map(|(key, _)| key).collect();
        (job.spec.group.clone(), format!("{fitting:?} {keys:?}"))
    }

    fn register(&self, rig: &mut Rig) {
        self.machines
            .iter()
            .for_each(|it| _ = rig.call(Request::Heartbeat(it.spec.clone().into())));
    }

    fn pending(&self) -> impl Iterator<Item = (usize, &Job)> {
        self.jobs.iter().enumerate().filter(|(_, job)| job.state == State::Pending)
    }

    fn go_last(&mut self, group: &str) {
        self.last_turn += 1;
        self.turns.insert(group.into(), (self.last_turn, 0));
    }

    fn make_pending(&mut self, index: usize) {
        let key = self.place_key(&self.jobs[index]);
        if !self.pending().any(|(_, job)| job.spec.group == key.0) {
            self.go_last(&key.0);
        }
        if !self.pending().any(|(_, job)| self.place_key(job) == key) {
            self.places.insert(key.clone(), self.turns[&key.0].0);
        }
        self.jobs[index].state = State::Pending;
    }

    fn takeable(&self, worker: usize) -> Vec<usize> {
        let machine = &self.machines[worker];
        let running =
            self.jobs.iter().filter(|job| job.state == State::Running && job.worker == worker);
        let free = machine.cores - running.map(|job| job.cores).sum::<u64>();
        let fits = |job: &Job| machine.fits(job) && job.cores <= free;
        self.pending().filter(|(_, job)| fits(job)).map(|(index, _)| index).collect()
    }

    fn claim(&mut self, worker: usize) -> Option<usize> {
        let takeable = self.takeable(worker);
        let first = takeable
            .iter()
            .min_by_key(|&&index| self.places[&self.place_key(&self.jobs[index])])?;
        let group = self.jobs[*first].spec.group.clone();
        let own: Vec<_> =
            takeable.into_iter().filter(|&index| self.jobs[index].spec.group == group).collect();
        let chosen = *own.iter().min_by_key(|&&index| (self.jobs[index].spec.priority, index))?;
        let turn = self.turns.get_mut(&group)?;
        turn.1 += 1;
        if turn.1 == if group == "heavy" { 2 } else { 1 } {
            self.go_last(&group);
        }
        for index in own {
            self.places.insert(self.place_key(&self.jobs[index]), self.turns[&group].0);
        }
        (self.jobs[chosen].state, self.jobs[chosen].worker) = (State::Running, worker);
        Some(chosen)
    }

    fn restart(&mut self) {
        self.places.iter_mut().for_each(|((group, _), place)| *place = self.turns[group].0);
    }
}

fn one_of<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

fn random_machine(rng: &mut Rng, number: usize) -> Machine {
    let cores = rng.u64(1..=6);
    let mut spec = worker(&format!("m{number}"))
        .property("cores", cores.to_string())
        .allow_unmatched(rng.bool());
    spec.queues = ["q1", "q2", "q3"].into_iter().filter(|_| rng.bool()).map(String::from).collect();
    if rng.u8(..4) > 0 {
        spec = spec.property("os", one_of(rng, &["linux", "mac"]));
    }
    Machine { spec, cores }
}

fn random_job(rng: &mut Rng, number: usize) -> Job {
    let mut spec = job(&format!("j{number}"))
        .queue(one_of(rng, &["q1", "q2", "q3"]))
        .group(one_of(rng, &["", "light", "heavy"]))
        .priority(rng.i32(-1..=1));
    let cores = one_of(rng, &[0, 0, 1, 3]);
    if cores > 0 {
        spec = spec.property("min-cores", cores.to_string());
    }
    if rng.bool() {
        spec = spec.property("os", one_of(rng, &["linux", "mac"]));
    }
    Job { spec, cores, state: State::Waiting, worker: 0, lease: Lease::default() }
}

#[test]
fn the_indexes_agree_with_a_scan_of_everything() {
    let mut claims = 0;
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let mut rig = Rig::with(json!({"group": [{"name": "heavy", "weight": 2}]}));
        let machines = (0..4).map(|number| random_machine(&mut rng, number)).collect();
        let mut naive = Naive { machines, ..Naive::default() };
        naive.register(&mut rig);
        for step in 0..400 {
            let (worker, any) = (rng.usize(..4), rng.usize(..naive.jobs.len().max(1)));
            let running = naive
                .jobs
                .iter()
                .cycle()
                .skip(any)
                .take(naive.jobs.len())
                .position(|j| j.state == State::Running);
            match (rng.u8(..20), running.map(|offset| (any + offset) % naive.jobs.len())) {
                (0..5, _) => {
                    let got = rig.claim_as(&naive.machines[worker].spec, 2);
                    let expected: Vec<_> =
                        std::iter::from_fn(|| naive.claim(worker)).take(2).collect();
                    let names: Vec<_> = expected.iter().map(|index| format!("j{index}")).collect();
                    assert_eq!(ids(&got), names, "seed {seed}, step {step}");
                    claims += got.len();
                    expected
                        .into_iter()
                        .zip(got)
                        .for_each(|(index, job)| naive.jobs[index].lease = job.lease);
                }
                (5..8, Some(index)) => {
                    rig.complete(&naive.jobs[index].lease);
                    naive.jobs[index].state = State::Completed;
                }
                (8, Some(index)) => {
                    rig.report(&naive.jobs[index].lease, Outcome::Release);
                    naive.make_pending(index);
                }
                (9, _) if any < naive.jobs.len() => {
                    naive.jobs[any].state = rig.cancel(&format!("j{any}"))
                }
                (10, _) => {
                    let sample =
                        Sample::default().worker(naive.machines[worker].spec.clone()).max(999);
                    let offers = reply!(Offers, rig.call(Request::Sample(sample.into())));
                    let mut got: Vec<usize> =
                        offers.iter().map(|offer| offer.id[1..].parse().unwrap()).collect();
                    got.sort_unstable();
                    assert_eq!(got, naive.takeable(worker), "seed {seed}, step {step}");
                }
                (11, _) if rng.u8(..4) == 0 => {
                    rig.restart();
                    naive.restart();
                    naive.register(&mut rig);
                }
                _ => {
                    let job = random_job(&mut rng, naive.jobs.len());
                    rig.enqueue([job.spec.clone()]);
                    naive.jobs.push(job);
                    naive.make_pending(naive.jobs.len() - 1);
                }
            }
        }
    }
    assert!(claims > 3000, "only {claims} claims were compared");
}
