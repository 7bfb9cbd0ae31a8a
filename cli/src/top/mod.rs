//! `top`: the queues and workers, redrawn as they change.

mod overview;
mod screen;

use std::time::Duration;

use clap::{Args, ValueEnum};
use headrace_client::Client;
use headrace_workflow::values::HumanDuration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep_until};

use self::overview::Overview;
use self::screen::Screen;
use crate::error::CliResult;
use crate::output::{Printer, write_raw};
use crate::signals::StopSignals;

const MIN_INTERVAL: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_secs(5);
const CTRL_C: u8 = 3;

#[derive(Args)]
pub(crate) struct TopArgs {
    /// Time between readings
    #[arg(long, value_name = "D", default_value = "1s")]
    interval: HumanDuration,
    /// Which queues come first; the key s changes it
    #[arg(long, value_name = "BY", default_value = "pending")]
    sort: SortOrder,
    /// Print this many readings one after another, and stop
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    max: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum SortOrder {
    Pending,
    Running,
    Rate,
    Oldest,
    Name,
}

pub(crate) async fn run(args: TopArgs, client: &Client, out: Printer) -> CliResult {
    let (client, interval) = (client.with_timeout(TIMEOUT), args.interval.0.max(MIN_INTERVAL));
    let mut signals = StopSignals::listen()?;
    let shown = async {
        match (!out.json && args.max.is_none()).then(Screen::open).flatten() {
            Some(screen) => redraw(screen, &client, interval, args.sort).await,
            None => print(&client, interval, &args, out).await,
        }
    };
    tokio::select! {
        outcome = shown => outcome,
        () = signals.next() => Ok(()),
    }
}

async fn print(client: &Client, interval: Duration, args: &TopArgs, out: Printer) -> CliResult {
    let mut overview = Overview::default();
    for index in 0..args.max.unwrap_or(u64::MAX) {
        if index > 0 {
            tokio::time::sleep(interval).await;
        }
        overview = overview.next(client).await?;
        if out.json {
            out.record(overview.view(args.sort))?;
        } else {
            let lines =
                overview.lines(args.sort, usize::MAX).into_iter().map(|line| line.text + "\n");
            write_raw((lines.collect::<String>() + "\n").as_bytes())?;
        }
    }
    Ok(())
}

/// While the engine is unreachable, the last reading stays on the screen.
async fn redraw(
    mut screen: Screen,
    client: &Client,
    interval: Duration,
    by: SortOrder,
) -> CliResult {
    let mut resized = signal(SignalKind::window_change())?;
    let (mut overview, mut last_error, mut order) =
        (Overview::default().next(client).await?, None, by);
    loop {
        let due = Instant::now() + interval;
        let next = {
            let mut reading = std::pin::pin!(async {
                sleep_until(due).await;
                overview.next(client).await
            });
            loop {
                let name = order.to_possible_value().expect("none is skipped");
                let keys = format!("q quit   s sort (by {})", name.get_name());
                let footer =
                    last_error.as_ref().map_or(keys, |last_error| format!("q quit   {last_error}"));
                screen.draw(|rows| overview.lines(order, rows), &footer)?;
                tokio::select! {
                    next = &mut reading => break next,
                    _ = resized.recv() => {}
                    key = screen.key() => match key {
                        None | Some(b'q' | CTRL_C) => return Ok(()),
                        Some(b's') => {
                            let all = SortOrder::value_variants();
                            order = all[(order as usize + 1) % all.len()];
                        }
                        Some(_) => {}
                    },
                }
            }
        };
        match next {
            Ok(next) => (overview, last_error) = (next, None),
            Err(error) if error.is_transient() => last_error = Some(error),
            Err(error) => return Err(error.into()),
        }
    }
}
