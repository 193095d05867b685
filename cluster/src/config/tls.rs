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
    /// The key exchanges that clients may use: at least one, each once, in the order of [`Group`].
    pub groups: Vec<Group>,
}

/// A group for key exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[non_exhaustive]
pub enum Group {
    /// secp384r1.
    #[serde(rename = "p384")]
    P384,
    /// Curve25519.
    #[serde(rename = "x25519")]
    X25519,
    /// secp256r1.
    #[serde(rename = "p256")]
    P256,
}

impl Group {
    /// The default.
    pub const ALL: [Self; 3] = [Self::P384, Self::X25519, Self::P256];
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
    groups: Option<Vec<Group>>,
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
        let mut groups = self.groups.unwrap_or(Group::ALL.into());
        if groups.is_empty() {
            let mend = "list some of `p384`, `x25519` and `p256`, or remove it";
            return Err(Problem::new("tls.groups", "`groups` is empty", mend));
        }
        groups.sort();
        groups.dedup();
        let first = self.cert.map(|cert| Entry { cert, key: self.key });
        let locate = |Entry { cert, key }| Certificate {
            key: folder.join(key.as_ref().unwrap_or(&cert)),
            cert: folder.join(cert),
        };
        let certificates = first.into_iter().chain(self.certificate).map(locate).collect();
        Ok(Tls { certificates, groups })
    }
}
