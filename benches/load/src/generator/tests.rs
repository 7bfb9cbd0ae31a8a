use std::collections::VecDeque;
use std::sync::Mutex;

use super::*;

const FAULTY_JOB: u64 = 7;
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
}

fn generator(fault: Fault) -> Generator<Queue> {
    Generator::new(vec![Queue(fault, Mutex::default())], 1)
}

#[tokio::test]
async fn the_tally_runs_over_a_backlog_and_several_runs() {
    let mut generator = generator(Fault::None);
    generator.preload(30).await.unwrap();
    for mode in MODES {
        assert_eq!(generator.run(mode, 100).await.unwrap().jobs, 100);
    }
    assert_eq!(generator.tally().check(30, 300), Ok(()));
    assert!(generator.tally().check(29, 300).is_err());
    assert!(generator.tally().check(30, 301).is_err());
}

#[tokio::test(start_paused = true)]
async fn a_lost_repeated_or_invented_job_fails_the_run() {
    for mode in MODES {
        for (fault, cause) in [
            (Fault::Loses, "an enqueued job cannot be claimed"),
            (Fault::Repeats, "job 7 completed twice"),
            (Fault::Invents, "job 1000 was never enqueued"),
        ] {
            let error = generator(fault).run(mode, 100).await.unwrap_err();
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
