//! Dividing a tree into large parts, which become layers, and a small rest.
//!
//! The aim is that what actions share, such as a toolchain or a folder of test data, is a part of
//! its own wherever it lies, apart from the few files around it that differ.

use std::sync::Arc;

use super::folder::{Folder, Node};

/// A lighter part is checked file by file in about the time that a mount takes.
pub(super) const MIN_PART_WEIGHT: u64 = 256;
/// Each costs a little for every action, and for every look-up in a folder that parts share.
const MAX_PARTS: usize = 10;
/// A subfolder is split off if it is at least this share of its folder. Many even ones stay together.
const MIN_SHARE: u64 = 6;

/// Some of the entries of the folder at `path`.
#[derive(Debug)]
pub(super) struct Part {
    pub(super) path: Vec<String>,
    pub(super) folder: Arc<Folder>,
}

/// The parts and the rest, which laid over each other make up `tree`.
pub(super) fn split(tree: &Arc<Folder>) -> (Vec<Part>, Arc<Folder>) {
    if tree.weight < MIN_PART_WEIGHT {
        return (Vec::new(), tree.clone());
    }
    let mut parts = Vec::new();
    let rest = split_large(tree, &[], MAX_PARTS, &mut parts);
    (parts, Folder::of(rest))
}

/// Adds at most `budget` parts, and gives the entries that are in none of them.
fn split_large(
    folder: &Arc<Folder>,
    path: &[String],
    budget: usize,
    parts: &mut Vec<Part>,
) -> Vec<(String, Node)> {
    let least = MIN_PART_WEIGHT.max(folder.weight / MIN_SHARE);
    let mut large: Vec<_> = (folder.entries.iter())
        .filter_map(|(name, node)| match node {
            Node::Folder(child) if child.weight >= least => Some((name, child)),
            _ => None,
        })
        .collect();
    let remainder = |large: &[(&String, &Arc<Folder>)]| {
        large.iter().fold(folder.weight, |left, (_, child)| left.saturating_sub(child.weight))
    };
    let own_parts = |large: &[_]| usize::from(remainder(large) >= MIN_PART_WEIGHT);
    large.sort_by_key(|(_, child)| std::cmp::Reverse(child.weight));
    while large.len() + own_parts(&large) > budget {
        large.pop();
    }
    if large.is_empty() {
        parts.push(Part { path: path.into(), folder: folder.clone() });
        return Vec::new();
    }

    let is_small = |(name, _): &&(String, Node)| large.iter().all(|(other, _)| name != *other);
    let mut rest: Vec<_> = folder.entries.iter().filter(is_small).cloned().collect();
    if own_parts(&large) > 0 {
        parts.push(Part { path: path.into(), folder: Folder::of(std::mem::take(&mut rest)) });
    }
    let budget = (budget - own_parts(&large)) / large.len();
    for (name, child) in large {
        let path = [path, std::slice::from_ref(name)].concat();
        let beneath = split_large(child, &path, budget, parts);
        // The layer of a part has the folders that lead to it.
        if !beneath.is_empty() {
            rest.push((name.clone(), Node::Folder(Folder::of(beneath))));
        }
    }
    rest.sort_by(|(one, _), (other, _)| one.cmp(other));
    rest
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn files(count: usize) -> Vec<(String, Node)> {
        (0..count).map(|number| (format!("f{number:05}"), Node::Symlink("x".into()))).collect()
    }

    fn with(
        mut entries: Vec<(String, Node)>,
        name: &str,
        inner: Arc<Folder>,
    ) -> Vec<(String, Node)> {
        entries.push((name.into(), Node::Folder(inner)));
        entries
    }

    fn random(rng: &mut fastrand::Rng, depth: u8) -> Arc<Folder> {
        let entries = files(rng.choice([0, 3, 3, 100, 300]).unwrap());
        let children = if depth == 0 { 0 } else { rng.usize(..5) };
        let add = |entries, number| with(entries, &format!("g{number}"), random(rng, depth - 1));
        Folder::of((0..children).fold(entries, add))
    }

    fn list(folder: &Folder, path: &str, leaves: &mut Vec<String>, folders: &mut BTreeSet<String>) {
        folders.extend(path.match_indices('/').map(|(at, _)| path[..at].to_owned()));
        for (name, node) in &folder.entries {
            match node {
                Node::Folder(inner) => list(inner, &format!("{path}{name}/"), leaves, folders),
                _ => leaves.push(format!("{path}{name}")),
            }
        }
    }

    #[test]
    fn the_parts_and_the_rest_hold_each_entry_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let tree = random(&mut rng, 4);
            let (parts, rest) = split(&tree);
            assert!(parts.len() <= MAX_PARTS && rest.weight < 50 * MIN_PART_WEIGHT);
            let [mut whole, mut joined] = [(); 2].map(|()| (Vec::new(), BTreeSet::new()));
            list(&tree, "", &mut whole.0, &mut whole.1);
            list(&rest, "", &mut joined.0, &mut joined.1);
            for Part { path, folder } in parts {
                let path: String = path.iter().map(|name| format!("{name}/")).collect();
                list(&folder, &path, &mut joined.0, &mut joined.1);
            }
            [&mut whole, &mut joined].into_iter().for_each(|(leaves, _)| leaves.sort());
            assert_eq!(whole, joined);
        }
    }

    #[test]
    fn a_shared_folder_is_one_part_wherever_it_lies() {
        let even =
            |entries, number| with(entries, &format!("g{number:02}"), Folder::of(files(300)));
        let shared = Folder::of((0..20).fold(Vec::new(), even));
        for name in ["one", "other"] {
            let test = Folder::of(with(files(2), "shared", shared.clone()));
            let (parts, rest) = split(&Folder::of(with(files(1), name, test)));
            let [Part { path, folder }] = &parts[..] else { panic!("{} parts", parts.len()) };
            assert_eq!((path.join("/"), folder.id), (format!("{name}/shared"), shared.id));
            assert_eq!(rest.entry_count, 4);
        }
    }
}
