//! The links between the repository's Markdown pages.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::harness::in_repository;
use crate::harness::markdown::Page;

/// The anchors that GitHub gives a page's headings.
fn anchors(page: &Page) -> Vec<String> {
    let mut seen = HashMap::new();
    let anchor = |heading: &String| {
        let mut anchor = heading.to_lowercase().replace(' ', "-");
        anchor.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
        match *seen.entry(anchor.clone()).and_modify(|repeats| *repeats += 1).or_insert(0) {
            0 => anchor,
            repeats => format!("{anchor}-{repeats}"),
        }
    };
    page.headings.iter().map(anchor).collect()
}

/// The file that a link on `page` leads to, if it exists.
fn destination(page: &Page, target: &str) -> Option<PathBuf> {
    let own = in_repository(&page.name);
    match target.split('#').next()? {
        "" => own.canonicalize().ok(),
        path => own.parent()?.join(path).canonicalize().ok(),
    }
}

/// The relative links on `page` that lead to no file, or to no heading in one of `pages`.
fn broken_links(page: &Page, pages: &[Page]) -> Vec<String> {
    let resolves = |target: &str| {
        let Some(file) = destination(page, target) else { return false };
        let Some((_, anchor)) = target.split_once('#') else { return true };
        let linked = pages.iter().find(|it| destination(it, "").as_ref() == Some(&file));
        linked.is_some_and(|it| anchors(it).iter().any(|it| it == anchor))
    };
    let targets = page.links.iter().map(|link| &link.target).filter(|it| !it.contains("://"));
    targets.filter(|it| !resolves(it)).map(|it| format!("{}: {it}", page.name)).collect()
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let pages = Page::all();
    assert!(pages.iter().map(|page| page.links.len()).sum::<usize>() >= 100);
    let broken: Vec<_> = pages.iter().flat_map(|page| broken_links(page, &pages)).collect();
    assert!(broken.is_empty(), "these lead nowhere:\n{}", broken.join("\n"));
}

#[test]
fn a_missing_file_or_heading_is_found() {
    let text = "# The `a.b` key\n# Twice\n# Twice\n\
                [1](#the-ab-key) [2](README.md#twice-1) [3](docs) [4](#twice-2) ![5](gone.png)";
    let pages = [Page::parse("README.md", text)];
    assert_eq!(broken_links(&pages[0], &pages), ["README.md: #twice-2", "README.md: gone.png"]);
}

#[test]
fn the_readme_has_every_page_of_the_manual_in_a_table() {
    let readme = Page::read("README.md");
    let links = readme.links.iter().filter(|link| link.in_table);
    let listed: Vec<_> = links.map(|link| destination(&readme, &link.target)).collect();
    let manual = Page::all().into_iter().filter(|page| page.name.starts_with("docs/"));
    let missing = manual.filter(|page| !listed.contains(&destination(page, "")));
    let missing: Vec<_> = missing.map(|page| page.name).collect();
    assert!(missing.is_empty(), "the README's table lacks {missing:#?}");
}
