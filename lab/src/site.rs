//! A generated web site whose every byte can be checked.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::Result;
use crate::error::Doing;

/// A file whose content follows from its path, and repeats nowhere.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    /// The request target, such as `/3.bin`.
    pub path: String,
    /// The body's length.
    pub size: u64,
}

impl Page {
    fn content(&self) -> blake3::OutputReader {
        blake3::Hasher::new().update(self.path.as_bytes()).finalize_xof()
    }

    /// The right body.
    pub fn body(&self) -> Vec<u8> {
        let mut body = vec![0; self.size as usize];
        self.content().fill(&mut body);
        body
    }
}

/// Pages in a folder.
#[derive(Debug)]
pub struct Site {
    root: PathBuf,
    pages: Vec<Page>,
}

impl Site {
    /// Makes the folder `root`, with `/0.bin`, `/1.bin` and so on in these sizes.
    pub fn generate(root: PathBuf, sizes: &[u64]) -> Result<Self> {
        let page = |(index, &size)| Page { path: format!("/{index}.bin"), size };
        let site = Self { root, pages: sizes.iter().enumerate().map(page).collect() };
        site.write().doing(format_args!("write a site in {}", site.root.display()))?;
        Ok(site)
    }

    fn write(&self) -> io::Result<()> {
        fs::create_dir(&self.root)?;
        fs::set_permissions(&self.root, Permissions::from_mode(0o755))?;
        fs::write(self.root.join("index.html"), "<!doctype html>\n<h1>The handoff lab</h1>\n")?;
        for page in &self.pages {
            let file = File::create(self.root.join(&page.path[1..]))?;
            let mut file = BufWriter::with_capacity(1 << 16, file);
            io::copy(&mut page.content().take(page.size), &mut file)?;
            file.flush()?;
        }
        Ok(())
    }

    /// The folder.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The pages, in the order of their sizes as given.
    pub fn pages(&self) -> &[Page] {
        &self.pages
    }
}
