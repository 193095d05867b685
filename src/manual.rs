//! `manual`: man pages and shell completions, for packagers.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Manual {
    /// Where to make the folders man1 and completions
    folder: PathBuf,
}

impl Manual {
    pub fn run(self, mut command: clap::Command) -> Result<()> {
        let (pages, completions) = (self.folder.join("man1"), self.folder.join("completions"));
        let mut write = || {
            fs::create_dir_all(&pages).and_then(|()| fs::create_dir_all(&completions))?;
            clap_mangen::generate_to(command.clone(), &pages)?;
            [Shell::Bash, Shell::Zsh, Shell::Fish].into_iter().try_for_each(|shell| {
                clap_complete::generate_to(shell, &mut command, "handoff", &completions).map(drop)
            })
        };
        write().with_context(|| format!("cannot write to {}", self.folder.display()))
    }
}
