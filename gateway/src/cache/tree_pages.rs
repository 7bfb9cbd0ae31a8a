//! GetTree: each distinct directory once, breadth first.
//!
//! A page token counts the directories passed, so a later call walks to the same place again.

use std::collections::HashSet;

use headrace_cas::proto::decode_directory;
use headrace_cas::proto::reapi::{Directory, GetTreeRequest, GetTreeResponse};
use headrace_cas::tree::{MAX_DIRECTORY_BYTES, MAX_ENTRIES};
use headrace_cas::{Digest, DigestFunction, Error, MAX_BATCH_BYTES, Result, Store};
use tonic::Status;

const MAX_PAGE_DIRECTORIES: usize = 10_000;

pub(super) struct TreePages {
    store: Store,
    page_size: usize,
    found: Vec<Digest>,
    seen: HashSet<Digest>,
    passed: usize,
}

impl TreePages {
    pub(super) async fn open(
        store: Store,
        function: DigestFunction,
        request: &GetTreeRequest,
    ) -> Result<Self> {
        let root = Digest::required(function, request.root_digest.as_ref(), "root_digest")?;
        let start = match request.page_token.as_str() {
            "" => 0,
            token => token.parse().map_err(|_| Error::Invalid("malformed page_token".into()))?,
        };
        let page_size = match usize::try_from(request.page_size) {
            Ok(0) => MAX_PAGE_DIRECTORIES,
            Ok(size) => size.min(MAX_PAGE_DIRECTORIES),
            Err(_) => return Err(Error::Invalid("page_size is negative".into())),
        };
        if !store.missing(&[root]).await?.is_empty() {
            return Err(Error::Missing(vec![root]));
        }
        let mut pages =
            Self { store, page_size, found: vec![root], seen: [root].into(), passed: 0 };
        while pages.passed < start.min(pages.found.len()) {
            pages.pass().await?;
        }
        Ok(pages)
    }

    pub(super) async fn next(mut self) -> Result<Option<(GetTreeResponse, Self)>, Status> {
        let mut page = GetTreeResponse::default();
        let (start, mut page_bytes) = (self.passed, 0u64);
        while let Some(digest) = self.found.get(self.passed) {
            page_bytes = page_bytes.saturating_add(digest.size_bytes());
            let len = page.directories.len();
            if len == self.page_size || (len > 0 && page_bytes > MAX_BATCH_BYTES) {
                page.next_page_token = self.passed.to_string();
                break;
            }
            page.directories.extend(self.pass().await?);
        }
        Ok((self.passed > start).then_some((page, self)))
    }

    /// Reads the next directory, unless it is absent, and notes its children.
    async fn pass(&mut self) -> Result<Option<Directory>> {
        let digest = self.found[self.passed];
        self.passed += 1;
        if digest.size_bytes() > MAX_DIRECTORY_BYTES || self.found.len() as u64 > MAX_ENTRIES {
            return Err(Error::Invalid(format!("the tree is too large at directory {digest}")));
        }
        let Some(blob) = self.store.read(&[digest]).await?.pop().flatten() else { return Ok(None) };
        let directory = decode_directory(&blob)
            .map_err(|cause| Error::Invalid(format!("blob {digest} is no Directory: {cause}")))?;
        for child in &directory.directories {
            let child = Digest::required(digest.function(), child.digest.as_ref(), "a child")?;
            if self.seen.insert(child) {
                self.found.push(child);
            }
        }
        Ok(Some(directory))
    }
}
