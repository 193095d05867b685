//! `[tls]`: the certificates with which distributors terminate TLS.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{Config, Problem};

const MAX_CERTIFICATES: usize = 10_000;

/// The `[tls]` section.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tls {
    /// At least one. The first also serves clients whose server name none is for.
    pub certificates: Vec<Certificate>,
}

/// The PEM files of one certificate, which may be the same file.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Certificate {
    /// The chain, with the server's own certificate first.
    pub cert: PathBuf,
    /// The private key.
    pub key: PathBuf,
}

/// The section as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [tls] section")]
pub(super) struct Section {
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    #[serde(default)]
    certificate: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[tls.certificate]] section")]
struct Entry {
    cert: PathBuf,
    key: Option<PathBuf>,
}

pub(super) fn check(config: &Config) -> Result<(), Problem> {
    if config.tls.is_some() && config.serve.delivery.adopter().is_some() {
        let problem = "[tls] cannot go with `adopt`, whose server reads the client's own bytes";
        let mend = "remove [tls] and let the server terminate TLS, or use `upstream`";
        return Err(Problem::new("tls", problem, mend));
    }
    Ok(())
}

impl Section {
    pub(super) fn resolve(self, folder: &Path) -> Result<Tls, Problem> {
        if self.cert.is_none() && (self.key.is_some() || self.certificate.is_empty()) {
            let mend = "add `cert = \"fullchain.pem\"` and `key = \"privkey.pem\"`";
            return Err(Problem::new("tls", "[tls] has no `cert`", mend));
        }
        if self.certificate.len() > MAX_CERTIFICATES {
            let problem = format!("there are more than {MAX_CERTIFICATES} certificates");
            return Err(Problem::new("tls.certificate", problem, "list fewer"));
        }
        let first = self.cert.map(|cert| Entry { cert, key: self.key });
        let locate = |Entry { cert, key }| Certificate {
            key: folder.join(key.as_ref().unwrap_or(&cert)),
            cert: folder.join(cert),
        };
        Ok(Tls { certificates: first.into_iter().chain(self.certificate).map(locate).collect() })
    }
}
