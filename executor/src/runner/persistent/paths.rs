//! Looking paths up in an action's input tree. No disk is involved, so none can lead to the host.

use headrace_cas::Digest;

use crate::inputs::{Folder, Node};

const MAX_SYMLINKS: u32 = 40;
const MAX_PATH_BYTES: usize = 4096;

/// The file or folder that `path` names from the folder `base`, through any symlinks. `None` if
/// there is none, or if the way to it leaves the tree.
pub(super) fn find<'a>(tree: &'a Folder, base: &str, path: &str) -> Option<&'a Node> {
    if path.starts_with('/') || path.len() > MAX_PATH_BYTES {
        return None;
    }
    let mut ahead: Vec<&str> = path.rsplit('/').chain(base.rsplit('/')).collect();
    let mut behind = Vec::<&Node>::new();
    let mut symlinks = 0;
    while let Some(name) = ahead.pop() {
        let entries = match behind.last() {
            None => &tree.entries,
            Some(Node::Folder(folder)) => &folder.entries,
            Some(_) => return None,
        };
        match name {
            "" | "." => {}
            ".." => _ = behind.pop()?,
            _ => match &entries[entries.binary_search_by(|it| it.0.as_str().cmp(name)).ok()?].1 {
                Node::Symlink(target) if target.starts_with('/') => return None,
                Node::Symlink(_) if symlinks == MAX_SYMLINKS => return None,
                Node::Symlink(target) => {
                    symlinks += 1;
                    ahead.extend(target.rsplit('/'));
                }
                node => behind.push(node),
            },
        }
    }
    behind.pop()
}

pub(super) fn find_file(tree: &Folder, base: &str, path: &str) -> Option<Digest> {
    match find(tree, base, path)? {
        Node::File { digest, .. } => Some(*digest),
        _ => None,
    }
}

/// Visits every entry with its path from the input root, until the first error.
pub(super) fn walk<E>(
    tree: &Folder,
    mut visit: impl FnMut(&str, &Node) -> Result<(), E>,
) -> Result<(), E> {
    let mut path = String::new();
    let mut open = vec![(0, tree.entries.iter())];
    while let Some((prefix_len, entries)) = open.last_mut() {
        let Some((name, node)) = entries.next() else {
            open.pop();
            continue;
        };
        path.truncate(*prefix_len);
        path.push_str(name);
        visit(&path, node)?;
        if let Node::Folder(folder) = node {
            path.push('/');
            open.push((path.len(), folder.entries.iter()));
        }
    }
    Ok(())
}

/// A path from the input root, as seen from the folder `base`.
pub(super) fn relative(base: &str, mut path: &str) -> String {
    let mut folders = base.split('/').filter(|name| !name.is_empty()).peekable();
    while let Some((name, rest)) = path.split_once('/')
        && folders.next_if_eq(&name).is_some()
    {
        path = rest;
    }
    folders.map(|_| "../").chain([path]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_given_from_the_working_directory() {
        assert_eq!(relative("", "a/b"), "a/b");
        assert_eq!(relative("a", "a/b"), "b");
        assert_eq!(relative("a/b", "a/bc/d"), "../bc/d");
        assert_eq!(relative("a/b", "b"), "../../b");
    }
}
