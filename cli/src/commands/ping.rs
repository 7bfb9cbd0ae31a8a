//! `ping`: whether the engine answers, and how fast.

use std::time::Instant;

use headrace_client::Client;
use serde_json::json;

use crate::connection::NoArgs;
use crate::error::CliResult;
use crate::output::Printer;

pub(crate) async fn ping(_: NoArgs, client: &Client, out: Printer) -> CliResult {
    let start = Instant::now();
    client.ping().await?;
    let ms = start.elapsed().as_micros() as f64 / 1000.0;
    out.line(json!({"round_trip_ms": ms}), format_args!("The engine answered in {ms} ms."))
}
