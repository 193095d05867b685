//! `doctor`: what is wrong with this host, and with the cluster as seen from it.

use anyhow::{Result, ensure};
use handoff_doctor::Level;

use crate::config::ConfigFile;
use crate::output::print;

#[derive(clap::Args)]
pub struct Doctor {
    #[command(flatten)]
    config: ConfigFile,
}

impl Doctor {
    pub fn run(self) -> Result<()> {
        let findings = handoff_doctor::examine(&self.config.load()?);
        findings.iter().try_for_each(print)?;
        let problems = findings.iter().filter(|finding| finding.level == Level::Problem).count();
        ensure!(problems == 0, "found {problems} problem{}", if problems == 1 { "" } else { "s" });
        Ok(())
    }
}
