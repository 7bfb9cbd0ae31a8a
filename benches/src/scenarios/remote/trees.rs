//! Actions that share a large folder, each under a path of its own and with one file of its own.

use std::time::Instant;

use anyhow::Result;
use headrace_cas::Digest;
use headrace_cas::proto::Message;
use headrace_cas::proto::reapi::{self, execution_client::ExecutionClient};
use headrace_load::Summary;

use super::actions::{Blobs, execute};
use super::{Farm, record};
use crate::report::Recorder;
use crate::settings::Settings;

const SIZES: [(&str, u64); 3] =
    [("20 files", 20), ("20,000 files", 20_000), ("200,000 files", 200_000)];
const FILES_PER_FOLDER: u64 = 100;
/// The action's own file lies beside the shared folder, or in it, so that no two have the same.
const CASES: [(&str, bool); 2] = [("own file beside", false), ("own file inside", true)];
const WARM_UP: u64 = 5;

pub(crate) async fn measure(settings: &Settings, out: &mut Recorder<'_>) -> Result<()> {
    let count = settings.size(200);
    for _ in 0..settings.runs {
        for (subject, files) in SIZES {
            let farm = Farm::start(settings).await?;
            let (cas, client) = (farm.cas()?, ExecutionClient::new(farm.channel().await?));
            let mut blobs = Blobs::default();
            let shared = blobs.shared_folder(settings.size(files).max(SIZES[0].1));
            let actions = CASES.map(|(_, is_inside)| -> Vec<_> {
                (0..WARM_UP + count).map(|index| blobs.action(&shared, index, is_inside)).collect()
            });
            cas.write(blobs.0).await?;

            let mut first_us = None;
            for ((case, _), actions) in CASES.iter().zip(actions) {
                let (warm_up, counted) = actions.split_at(WARM_UP as usize);
                for action in warm_up {
                    first_us.get_or_insert(execute(client.clone(), action).await?);
                }
                let (started, mut latencies_us) = (Instant::now(), Vec::new());
                for action in counted {
                    latencies_us.push(execute(client.clone(), action).await?);
                }
                let summary = Summary::new(count, started.elapsed(), latencies_us);
                let figures = [
                    ("mean_ms", 1000.0 / summary.jobs_per_second()),
                    ("p99_ms", summary.latency_ms(0.99)),
                ];
                record(out, case, subject, &figures)?;
            }
            let first_ms = f64::from(first_us.unwrap_or(0)) / 1000.0;
            record(out, "first action", subject, &[("ms", first_ms)])?;
            farm.check_completed(2 * (WARM_UP + count)).await?;
        }
    }
    Ok(())
}

impl Blobs {
    fn file(&mut self, name: &str, content: String) -> reapi::FileNode {
        let digest = Some(self.add(content.into()).to_proto());
        reapi::FileNode { name: name.into(), digest, ..Default::default() }
    }

    fn folder(&mut self, name: &str, folder: &reapi::Directory) -> reapi::DirectoryNode {
        let digest = Some(self.add(folder.encode_to_vec()).to_proto());
        reapi::DirectoryNode { name: name.into(), digest }
    }

    /// Every file is different.
    fn shared_folder(&mut self, files: u64) -> reapi::Directory {
        let folder = |number: u64| {
            let numbers = number * FILES_PER_FOLDER..files.min((number + 1) * FILES_PER_FOLDER);
            let file = |n| self.file(&format!("f{n:06}"), format!("input {n}\n").repeat(20));
            let inner =
                reapi::Directory { files: numbers.map(file).collect(), ..Default::default() };
            self.folder(&format!("d{number:04}"), &inner)
        };
        let directories = (0..files.div_ceil(FILES_PER_FOLDER)).map(folder).collect();
        reapi::Directory { directories, ..Default::default() }
    }

    /// Its command makes the output only if it finds its own file and a shared one.
    fn action(&mut self, shared: &reapi::Directory, index: u64, is_inside: bool) -> Digest {
        let top = format!("test{index}.runfiles");
        let (mut data, mut main) = (shared.clone(), reapi::Directory::default());
        let (home, own) = if is_inside { (&mut data, "data/own") } else { (&mut main, "own") };
        home.files.push(self.file("own", format!("{index}\n")));
        main.directories.push(self.folder("data", &data));
        let root = ["_main", &top].into_iter().fold(main, |inner, name| reapi::Directory {
            directories: vec![self.folder(name, &inner)],
            ..Default::default()
        });
        let script = format!(
            "d={top}/_main; read n <$d/{own}; read x <$d/data/d0000/f000007; \
             [ \"$n $x\" = '{index} input 7' ] && echo > out"
        );
        let command = reapi::Command {
            arguments: vec!["/bin/sh".into(), "-c".into(), script],
            output_paths: vec!["out".into()],
            ..Default::default()
        };
        let action = reapi::Action {
            command_digest: Some(self.add(command.encode_to_vec()).to_proto()),
            input_root_digest: Some(self.add(root.encode_to_vec()).to_proto()),
            ..Default::default()
        };
        self.add(action.encode_to_vec())
    }
}
