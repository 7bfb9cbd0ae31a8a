//! What the fuzz target of persistent workers runs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use headrace_cas::{Digest, DigestFunction};

use super::flag_files::{self, MAX_ARGUMENTS, Source};
use super::paths;
use super::protocol::ReplyReader;
use crate::action::WorkerProtocol;
use crate::inputs::{Folder, Node};

/// Reads `bytes` as a reply in each protocol. How they are cut into pieces must change nothing.
pub fn reply(bytes: &[u8]) {
    for protocol in [WorkerProtocol::Proto, WorkerProtocol::Json] {
        let mut reader = ReplyReader::new(protocol);
        let by_byte = bytes.chunks(1).find_map(|byte| reader.push(byte).transpose());
        let at_once = ReplyReader::new(protocol).push(reader.received()).transpose();
        assert_eq!(by_byte, at_once);
        if let Ok(Some(reply)) = ReplyReader::new(protocol).push(bytes) {
            assert_eq!(by_byte, Some(Ok(reply)));
        }
    }
}

/// The parts of `text` between NUL bytes are a command line, the files `a` and `d/b`, and the
/// targets of the symlinks `l` and `d/m`. Every argument of the request must be a line of those.
pub fn flag_files(text: &str) {
    let mut parts = text.split('\0');
    let [command, a, b, l, m] = std::array::from_fn(|_| parts.next().unwrap_or("."));
    let mut blobs = HashMap::new();
    let mut file = |name: &str, content: &str| {
        let digest = Digest::of(DigestFunction::Sha256, content.as_bytes());
        blobs.insert(digest, content.into());
        (name.into(), Node::File { digest, executable: false })
    };
    let symlink = |name: &str, target: &str| (name.into(), Node::Symlink(target.into()));
    let below = Node::Folder(Folder::of(vec![file("b", b), symlink("m", m)]));
    let tree = Folder::of(vec![file("a", a), ("d".into(), below), symlink("l", l)]);
    let command: Vec<_> = command.split(' ').map(String::from).collect();
    let (start, files) = flag_files::split(&command);
    assert_eq!(start.len() + files.len(), command.len() + 1);
    if let Ok(arguments) = flag_files::expand(&files, &Files { tree, blobs }) {
        assert!(arguments.len() <= MAX_ARGUMENTS);
        let lines = [a, b].into_iter().flat_map(|text| text.split(['\n', '\r']));
        let known: HashSet<_> = lines.chain(files).collect();
        assert!(arguments.iter().all(|argument| known.contains(argument.as_str())));
    }
}

struct Files {
    tree: Arc<Folder>,
    blobs: HashMap<Digest, Vec<u8>>,
}

impl Source for Files {
    fn size_bytes(&self, path: &str) -> Option<u64> {
        Some(paths::find_file(&self.tree, "", path)?.size_bytes())
    }

    fn read(&self, path: &str) -> Option<Vec<u8>> {
        self.blobs.get(&paths::find_file(&self.tree, "", path)?).cloned()
    }
}
