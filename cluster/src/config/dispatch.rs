//! `[dispatch]`: how a request finds its back-end.

use std::fmt;

use serde::Deserialize;

/// The `[dispatch]` section.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [dispatch] section")]
#[non_exhaustive]
pub struct Dispatch {
    /// How the dispatcher chooses.
    pub policy: Policy,
    /// What happens when a later request on a connection belongs elsewhere.
    pub keep_alive: KeepAlive,
}

/// How the dispatcher chooses a back-end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// Weighted round robin, whatever the target.
    Wrr,
    /// Locality-aware request distribution: one back-end per target.
    Lard,
    /// LARD with replication: a busy target gets several back-ends.
    #[default]
    LardR,
}

impl fmt::Display for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Wrr => "wrr",
            Self::Lard => "lard",
            Self::LardR => "lard-r",
        })
    }
}

/// What happens when a later request on a connection belongs to another back-end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeepAlive {
    /// Whichever costs least.
    #[default]
    Auto,
    /// The connection moves again.
    Rehandoff,
    /// The reply is fetched from that back-end.
    Forward,
    /// The request is served where the connection is.
    Stay,
}
