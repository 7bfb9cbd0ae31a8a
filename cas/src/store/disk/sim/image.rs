//! What a folder holds after a crash.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use super::recording::{Contents, Step};

/// Writes what `steps` leave in `root`, and gives the table. With `power_cut`, each step that no
/// later sync covers may be lost, and such a write may be torn or turn to zeros.
pub(super) fn write_image(
    steps: &[Step],
    mut power_cut: Option<&mut Rng>,
    root: &Path,
) -> Arc<Contents> {
    let (mut names, mut contents) = (BTreeMap::new(), BTreeMap::<_, Vec<u8>>::new());
    // Where each file would be had nothing been lost.
    let (mut intended, mut table) = (BTreeMap::new(), Arc::default());
    for (at, step) in steps.iter().enumerate() {
        let in_folder = |path: &Path, it: &Step| matches!(it, Step::SyncFolder(it) if path.parent() == Some(it));
        let is_synced = steps[at..].iter().any(|later| match step {
            Step::Create(path) | Step::Rename(_, path) | Step::Remove(path) => {
                in_folder(path, later)
            }
            Step::Write { file, .. } => matches!(later, Step::SyncFile(it) if it == file),
            _ => true,
        });
        let fate = power_cut.as_mut().filter(|_| !is_synced).map_or(0, |rng| rng.u8(..5));
        match step {
            Step::Create(path) => {
                intended.insert(path, at);
                names.extend((fate < 3).then_some((path, at)));
            }
            Step::Rename(from, to) => {
                let file = intended.remove(from).unwrap();
                intended.insert(to, file);
                if fate < 3 {
                    names.retain(|_, other| *other != file);
                    names.insert(to, file);
                }
            }
            Step::Remove(path) if fate < 3 => _ = names.remove(path),
            Step::Write { file, offset, data } if fate < 4 => {
                let bytes = contents.entry(*file).or_default();
                let kept = [data.len(), data.len(), data.len() / 3, 0][usize::from(fate)];
                bytes
                    .resize(bytes.len().max(offset + if fate == 2 { kept } else { data.len() }), 0);
                bytes[*offset..][..kept].copy_from_slice(&data[..kept]);
            }
            Step::Commit(committed) => table = committed.clone(),
            _ => {}
        }
    }
    for (path, file) in names {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), contents.get(&file).map_or(&[][..], Vec::as_slice)).unwrap();
    }
    table
}
