//! Certificates for the lab, made by openssl.

use std::path::PathBuf;
use std::process::Command;

use crate::error::Doing;
use crate::process::{program, succeeded};
use crate::{Network, Result};

impl Network {
    /// Writes a self-signed ECDSA certificate as `file`, and its key as `file` with `.key` added,
    /// which is where HAProxy looks. `names` are such as `DNS:a.test,IP:10.0.0.1`.
    pub fn certificate(&self, file: &str, names: &str) -> Result<PathBuf> {
        let mut command = Command::new(program("openssl")?);
        command.args(["req", "-x509", "-config", "/dev/null", "-nodes", "-newkey", "ec"]);
        command.args(["-pkeyopt", "ec_paramgen_curve:P-256", "-subj", &format!("/CN={file}")]);
        command.args(["-addext", &format!("subjectAltName={names}")]);
        command.args(["-out", file, "-keyout", &format!("{file}.key")]).current_dir(self.folder());
        succeeded("`openssl req`".into(), command.output().doing("run openssl")?)?;
        Ok(self.folder().join(file))
    }
}
