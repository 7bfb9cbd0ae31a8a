use std::collections::VecDeque;
use std::sync::Mutex;

use super::*;

const FAULTY_JOB: u64 = 7;
const BATCH: usize = 8;
const STALL: Duration = Duration::from_millis(200);
const MODES: [Mode; 3] =
    [Mode::Phased, Mode::Steady, Mode::FixedRate(NonZeroU32::new(100_000).unwrap())];

#[derive(Clone, Copy)]
enum Fault {
    None,
    Loses,
    Repeats,
    Invents,
    Stalls,
}

struct Queue(Fault, Mutex<VecDeque<u64>>);

impl Connection for Queue {
    type Lease = ();

    async fn enqueue(&self, serial: u64) -> Result<()> {
        let mut pending = self.1.lock().unwrap();
        match if serial == FAULTY_JOB { self.0 } else { Fault::None } {
            Fault::None => pending.push_back(serial),
            Fault::Loses => {}
            Fault::Repeats => pending.extend([serial, serial]),
            Fault::Invents => pending.push_back(1000),
            Fault::Stalls => {
                std::thread::sleep(STALL);
                pending.push_back(serial);
            }
        }
        Ok(())
    }

    async fn claim(&self) -> Result<Option<(u64, ())>> {
        let serial = self.1.lock().unwrap().pop_front();
        if serial.is_none() {
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        Ok(serial.map(|serial| (serial, ())))
    }

    async fn complete(&self, (): ()) -> Result<()> {
        Ok(())
    }

    async fn enqueue_batch(&self, serials: Range<u64>) -> Result<()> {
        assert!((1..=BATCH).contains(&len(&serials)));
        for serial in serials {
            self.enqueue(serial).await?;
        }
        Ok(())
    }

    /// Gives fewer jobs than a whole batch, as a server may.
    async fn claim_batch(&self, max: usize) -> Result<Vec<(u64, ())>> {
        let mut jobs = Vec::new();
        for _ in 0..max.min(BATCH - 1) {
            jobs.extend(self.claim().await?);
        }
        Ok(jobs)
    }

    async fn complete_batch(&self, leases: Vec<()>) -> Result<()> {
        assert!((1..=BATCH).contains(&leases.len()));
        Ok(())
    }
}

fn generator(fault: Fault) -> Generator<Queue> {
    Generator::new(vec![Queue(fault, Mutex::default())], 1)
}

#[tokio::test]
async fn the_tally_runs_over_a_backlog_and_several_runs() {
    for batch in [1, BATCH] {
        let mut generator = generator(Fault::None).batch(batch);
        generator.preload(30).await.unwrap();
        for mode in MODES {
            assert_eq!(generator.run(mode, 100).await.unwrap().jobs, 100);
        }
        assert_eq!(generator.tally().check(30, 300), Ok(()));
        assert!(generator.tally().check(29, 300).is_err());
        assert!(generator.tally().check(30, 301).is_err());
        generator.work_off().await.unwrap();
        assert_eq!(generator.tally().check(0, 330), Ok(()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_repeated_or_invented_job_fails_the_run() {
    for (mode, batch) in MODES.into_iter().flat_map(|mode| [(mode, 1), (mode, BATCH)]) {
        for (fault, cause) in [
            (Fault::Loses, "an enqueued job cannot be claimed"),
            (Fault::Repeats, "job 7 completed twice"),
            (Fault::Invents, "job 1000 was never enqueued"),
        ] {
            let error = generator(fault).batch(batch).run(mode, 100).await.unwrap_err();
            assert_eq!(error, Error::Inconsistent(cause.into()), "{mode:?}");
        }
    }
}

#[tokio::test]
async fn at_a_fixed_rate_one_stall_counts_against_every_job_behind_it() {
    let summary = generator(Fault::Stalls).run(MODES[2], 100).await.unwrap();
    // All were due within a millisecond. Load on the machine can only raise the figure.
    assert!(summary.latency_ms(0.5) >= STALL.as_secs_f64() * 1000.0 - 1.0);
}
