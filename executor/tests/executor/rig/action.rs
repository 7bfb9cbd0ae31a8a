//! Describing an action in a line or two.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use headrace_cas::job::platform::Platform;
use headrace_cas::proto::{Message, reapi};
use headrace_cas::{Digest, DigestFunction};
use headrace_client::JobSpec;

#[derive(Clone)]
enum Input {
    File(Bytes, bool),
    Symlink(String),
    Folder(BTreeMap<String, Input>),
}

#[derive(Clone)]
pub(crate) struct Action {
    pub(crate) command: reapi::Command,
    pub(crate) job: JobSpec,
    pub(crate) instance: &'static str,
    pub(crate) timeout: Duration,
    pub(crate) function: DigestFunction,
    /// Replaces the tree of the inputs.
    pub(crate) root: Option<Digest>,
    platform: reapi::Platform,
    inputs: BTreeMap<String, Input>,
}

pub(crate) fn sh(script: impl AsRef<str>) -> Action {
    program(&["sh", "-ec", script.as_ref()])
}

pub(crate) fn program(arguments: &[&str]) -> Action {
    let arguments = arguments.iter().map(|argument| argument.to_string()).collect();
    Action {
        command: reapi::Command { arguments, ..Default::default() },
        job: JobSpec::default().kind(headrace_cas::job::KIND),
        instance: "",
        timeout: super::PATIENCE,
        function: DigestFunction::Sha256,
        root: None,
        platform: reapi::Platform::default(),
        inputs: BTreeMap::new(),
    }
}

impl Action {
    pub(crate) fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub(crate) fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.input(path, Input::File(Bytes::copy_from_slice(content.as_ref()), false))
    }

    pub(crate) fn executable(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.input(path, Input::File(Bytes::copy_from_slice(content.as_ref()), true))
    }

    pub(crate) fn symlink(self, path: &str, target: &str) -> Self {
        self.input(path, Input::Symlink(target.into()))
    }

    pub(crate) fn output(self, path: &str) -> Self {
        self.with(|action| action.command.output_paths.push(path.into()))
    }

    pub(crate) fn directory(self, path: &str) -> Self {
        self.with(|action| action.command.working_directory = path.into())
    }

    pub(crate) fn env(self, name: &str, value: &str) -> Self {
        let variable =
            reapi::command::EnvironmentVariable { name: name.into(), value: value.into() };
        self.with(|action| action.command.environment_variables.push(variable))
    }

    pub(crate) fn property(self, key: &str, value: &str) -> Self {
        let property = reapi::platform::Property { name: key.into(), value: value.into() };
        self.with(|action| action.platform.properties.push(property))
    }

    /// The group of the token that submits it.
    pub(crate) fn tenant(self, group: &str) -> Self {
        self.with(|action| action.job.group = group.into())
    }

    /// Its job as a gateway would describe it, but for the payload.
    pub(super) fn job(&self) -> JobSpec {
        let (mut job, all) = (self.job.clone(), self.platform.properties.iter());
        Platform::read(all.map(|it| (&*it.name, &*it.value))).describe(&mut job, &self.job.group);
        job
    }

    fn input(mut self, path: &str, input: Input) -> Self {
        let mut segments: Vec<_> = path.split('/').collect();
        let name = segments.pop().unwrap();
        let mut folder = &mut self.inputs;
        for segment in segments {
            let entry = folder.entry(segment.into()).or_insert(Input::Folder(BTreeMap::new()));
            let Input::Folder(inner) = entry else { panic!("{segment} is no folder") };
            folder = inner;
        }
        folder.insert(name.into(), input);
        self
    }

    /// The `Action` message, with every blob that it needs added to `blobs`.
    pub(super) fn encode(&self, blobs: &mut Vec<(Digest, Bytes)>) -> (Digest, reapi::Action) {
        let root =
            self.root.map_or_else(|| self.encode_folder(&self.inputs, blobs), |it| it.to_proto());
        let action = reapi::Action {
            command_digest: Some(self.add(self.command.encode_to_vec().into(), blobs).to_proto()),
            input_root_digest: Some(root),
            platform: Some(self.platform.clone()).filter(|it| !it.properties.is_empty()),
            ..Default::default()
        };
        (self.add(action.encode_to_vec().into(), blobs), action)
    }

    fn encode_folder(
        &self,
        folder: &BTreeMap<String, Input>,
        blobs: &mut Vec<(Digest, Bytes)>,
    ) -> reapi::Digest {
        let mut directory = reapi::Directory::default();
        for (name, input) in folder.clone() {
            match input {
                Input::File(content, is_executable) => directory.files.push(reapi::FileNode {
                    name,
                    digest: Some(self.add(content, blobs).to_proto()),
                    is_executable,
                    node_properties: None,
                }),
                Input::Symlink(target) => {
                    directory.symlinks.push(reapi::SymlinkNode {
                        name,
                        target,
                        node_properties: None,
                    });
                }
                Input::Folder(inner) => {
                    let digest = Some(self.encode_folder(&inner, blobs));
                    directory.directories.push(reapi::DirectoryNode { name, digest });
                }
            }
        }
        self.add(directory.encode_to_vec().into(), blobs).to_proto()
    }

    fn add(&self, data: Bytes, blobs: &mut Vec<(Digest, Bytes)>) -> Digest {
        let digest = Digest::of(self.function, &data);
        blobs.push((digest, data));
        digest
    }
}
