//! The repository's Markdown pages, parsed.

use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use super::in_repository;

const GENERATED: [&str; 4] = [".git", "headrace-data", "node_modules", "target"];

#[derive(Default)]
pub(crate) struct Page {
    /// The path from the root of the repository.
    pub(crate) name: String,
    pub(crate) blocks: Vec<Block>,
    /// The pieces of code within sentences and tables.
    pub(crate) spans: Vec<String>,
    pub(crate) headings: Vec<String>,
    /// Images too.
    pub(crate) links: Vec<Link>,
}

/// A fenced block. Its opening fence has the language, and after a space the label.
pub(crate) struct Block {
    pub(crate) language: String,
    pub(crate) label: String,
    pub(crate) body: String,
}

pub(crate) struct Link {
    pub(crate) target: String,
    pub(crate) in_table: bool,
}

impl Block {
    /// The name under which the reader is to save the block.
    pub(crate) fn file_name(&self) -> Option<&str> {
        self.label.contains('.').then_some(&self.label)
    }
}

impl Page {
    pub(crate) fn all() -> Vec<Self> {
        let root = in_repository("");
        let read = |file: &PathBuf| Self::read(file.strip_prefix(&root).unwrap().to_str().unwrap());
        markdown_files(&root).iter().map(read).collect()
    }

    pub(crate) fn read(name: &str) -> Self {
        Self::parse(name, &fs::read_to_string(in_repository(name)).expect(name))
    }

    pub(crate) fn parse(name: &str, markdown: &str) -> Self {
        let mut page = Self { name: name.into(), ..Self::default() };
        // The text since the last block or heading began.
        let mut text = String::new();
        let (mut fence, mut in_table) = (String::new(), false);
        for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
            match event {
                Event::Text(piece) => text.push_str(&piece),
                Event::Code(span) => {
                    text.push_str(&span);
                    page.spans.push(span.into_string());
                }
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::End(TagEnd::Heading(_)) => page.headings.push(text.clone()),
                Event::Start(Tag::CodeBlock(kind)) => {
                    text.clear();
                    fence = match kind {
                        CodeBlockKind::Fenced(words) => words.into_string(),
                        CodeBlockKind::Indented => String::new(),
                    };
                }
                Event::End(TagEnd::CodeBlock) => {
                    let (language, label) = fence.split_once(' ').unwrap_or((&fence, ""));
                    let (language, label) = (language.into(), label.into());
                    page.blocks.push(Block { language, label, body: text.clone() });
                }
                Event::Start(Tag::Table(_)) => in_table = true,
                Event::End(TagEnd::Table) => in_table = false,
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(Link { target: dest_url.into_string(), in_table });
                }
                _ => {}
            }
        }
        page
    }
}

/// Follows no symbolic link, so Bazel's output stays out too.
fn markdown_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (path, kind) = (entry.path(), entry.file_type().unwrap());
        let is_generated = GENERATED.iter().any(|name| path.ends_with(name));
        if kind.is_dir() && !is_generated {
            files.extend(markdown_files(&path));
        } else if kind.is_file() && path.extension().is_some_and(|it| it == "md") {
            files.push(path);
        }
    }
    files.sort();
    files
}
