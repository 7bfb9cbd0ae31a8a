//! Actions whose tool is slow to start, on persistent workers and as plain processes.

use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use headrace_cas::Digest;
use headrace_cas::proto::Message;
use headrace_cas::proto::reapi::{self, execution_client::ExecutionClient};

use super::actions::{Blobs, IN_FLIGHT, execute};
use super::{Farm, record};
use crate::report::Recorder;
use crate::settings::Settings;

const TOOL: &str = r#"#!/bin/sh
sleep 1
if [ "$1" != --persistent_worker ]; then echo >out; exit; fi
while read -r request; do echo >out; echo '{}'; done
"#;
const PROPERTIES: [(&str, &str); 2] =
    [("persistentWorkerKey", "slow-tool"), ("persistentWorkerProtocol", "json")];

/// Each side gets a new farm, so the time includes starting the persistent workers.
pub(crate) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let count = settings.size(100);
    for _ in 0..settings.runs {
        for (subject, properties) in [("plain", &[][..]), ("persistent", &PROPERTIES)] {
            let farm = Farm::start(settings).await?;
            let client = ExecutionClient::new(farm.channel().await?);
            let (actions, blobs) = distinct_actions(count, properties);
            farm.cas()?.write(blobs).await?;
            let started = Instant::now();
            let executions = stream::iter(&actions).map(|action| execute(client.clone(), action));
            executions.buffer_unordered(IN_FLIGHT).try_collect::<Vec<_>>().await?;
            let seconds = started.elapsed().as_secs_f64();
            farm.check_completed(count).await?;
            record(out, "a tool that takes 1 s to start", subject, &[("seconds", seconds)])?;
        }
    }
    Ok(())
}

/// The actions, and every blob that they need. Each has a flag file of its own.
fn distinct_actions(
    count: u64,
    properties: &[(&str, &str)],
) -> (Vec<Digest>, Vec<(Digest, Bytes)>) {
    let mut blobs = Blobs::default();
    let mut add = |data| blobs.add(data);
    let file = |name: &str, content: Digest| reapi::FileNode {
        name: name.into(),
        digest: Some(content.to_proto()),
        is_executable: true,
        ..Default::default()
    };
    let property = |(name, value): &(&str, &str)| reapi::platform::Property {
        name: name.to_string(),
        value: value.to_string(),
    };
    let platform = reapi::Platform { properties: properties.iter().map(property).collect() };
    let command = reapi::Command {
        arguments: vec!["./tool".into(), "@flags".into()],
        output_paths: vec!["out".into()],
        ..Default::default()
    };
    let (command, tool) = (add(command.encode_to_vec()), add(TOOL.into()));
    let action = |index: u64| {
        let files = vec![file("flags", add(index.to_string().into())), file("tool", tool)];
        let root = add(reapi::Directory { files, ..Default::default() }.encode_to_vec());
        let action = reapi::Action {
            command_digest: Some(command.to_proto()),
            input_root_digest: Some(root.to_proto()),
            platform: Some(platform.clone()),
            ..Default::default()
        };
        add(action.encode_to_vec())
    };
    let actions = (0..count).map(action).collect();
    (actions, blobs.0)
}
