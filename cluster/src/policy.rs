//! The names and parameters of the dispatching policies, as the configuration file gives them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A dispatching policy that a live cluster can run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "&str")]
#[non_exhaustive]
pub enum Kind {
    /// The least loaded node, whatever the target.
    Wrr,
    /// A hash of the target, whatever the load.
    Lb,
    /// A target stays on one node until that node is overloaded.
    Lard,
    /// A target has a set of nodes, which grows under load and shrinks with time.
    #[default]
    LardR,
    /// Locality by periodic load reports; a busy node sheds a share of its targets.
    Hacc,
    /// Round-robin within each class of request.
    Cap,
    /// Owners claim their targets; load is counted in bytes.
    Ppbl,
    /// Nodes announce what they cache, and each decides for itself.
    L2s,
    /// Hash zones, local copies of popular targets, and valves against overload.
    Hbd,
    /// Consistent hashing with bounded loads.
    BoundedHash,
}

/// Where a policy's decisions are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// On the accepting node, from the target alone.
    Hash,
    /// On the dispatcher, which knows every node's load.
    Central,
    /// On the accepting node, from what its peers have announced.
    Announced,
    /// By a question to every node of the pool, which the target's owner answers with a claim.
    Claimed,
}

/// Why a name is not that of a live policy.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnknownPolicy {
    /// The policy is an ideal to compare with.
    #[error(
        "policy `{0}` sees into every node's cache, so only `handoff sim` runs it; use `lard-r`"
    )]
    SimulatorOnly(String),
    /// No policy has this name.
    #[error("unknown policy `{0}`; {hint}", hint = hint(.0))]
    Other(String),
}

fn hint(name: &str) -> String {
    let names = Kind::ALL.map(Kind::name);
    let distance = |known: &&str| strsim::damerau_levenshtein(&name.to_lowercase(), known);
    let all = format!("the policies are {}", names.join(", "));
    match names.into_iter().min_by_key(distance).filter(|best| distance(best) <= 2) {
        Some(best) => format!("did you mean `{best}`? ({all})"),
        None => all,
    }
}

impl Kind {
    /// Every live policy.
    pub const ALL: [Self; 10] = [
        Self::Wrr,
        Self::Lb,
        Self::Lard,
        Self::LardR,
        Self::Hacc,
        Self::Cap,
        Self::Ppbl,
        Self::L2s,
        Self::Hbd,
        Self::BoundedHash,
    ];

    /// The name in the configuration file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Wrr => "wrr",
            Self::Lb => "lb",
            Self::Lard => "lard",
            Self::LardR => "lard-r",
            Self::Hacc => "hacc",
            Self::Cap => "cap",
            Self::Ppbl => "ppbl",
            Self::L2s => "l2s",
            Self::Hbd => "hbd",
            Self::BoundedHash => "bounded-hash",
        }
    }

    /// Where the decisions are made. Only [`Style::Central`] needs a dispatcher.
    pub fn style(self) -> Style {
        match self {
            Self::Lb => Style::Hash,
            Self::L2s | Self::Hbd => Style::Announced,
            Self::Ppbl => Style::Claimed,
            Self::Wrr | Self::Lard | Self::LardR | Self::Hacc | Self::Cap | Self::BoundedHash => {
                Style::Central
            }
        }
    }
}

impl FromStr for Kind {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        Self::ALL.into_iter().find(|kind| kind.name() == name).ok_or_else(|| match name {
            "lb-gc" | "wrr-gms" => UnknownPolicy::SimulatorOnly(name.into()),
            _ => UnknownPolicy::Other(name.into()),
        })
    }
}

impl TryFrom<String> for Kind {
    type Error = UnknownPolicy;

    fn try_from(name: String) -> Result<Self, UnknownPolicy> {
        name.parse()
    }
}

impl From<Kind> for &str {
    fn from(kind: Kind) -> Self {
        kind.name()
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// The policies' parameters. Loads are those of a node of average weight.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Tuning {
    /// Below this many requests in progress a node has room: LARD's `T_low`, HBD's `T1`.
    pub t_low: u32,
    /// Above this many a node is busy: LARD's `T_high`, HBD's `T2`, and the threshold of L2S.
    pub t_high: u32,
    /// How long a set of nodes stays unchanged before it shrinks, in milliseconds: LARD's `K`.
    /// HBD halves its request counts as often.
    pub shrink_after_ms: u64,
    /// The most targets that a policy remembers.
    pub max_targets: usize,
    /// `bounded-hash`: a node's largest load, in percent of its fair share.
    pub balance_percent: u32,
    /// `hacc`: the time between load reports, in milliseconds.
    pub report_period_ms: u64,
    /// `hacc`: the percentage of its targets that a busy node sheds in one period.
    pub offload_percent: u32,
    /// `ppbl`: with more bytes than this outstanding, an owner passes requests on.
    pub overload_bytes: u64,
    /// `hbd`: a node copies a target that it has accepted more requests for than this.
    pub copy_after: u32,
    /// `l2s`: a node announces its load when that has changed by this much.
    pub announce_step: u32,
    /// Live `l2s` and `hbd`: how many targets a node is taken to hold in its cache.
    pub cache_targets: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            t_low: 25,
            t_high: 65,
            shrink_after_ms: 20_000,
            max_targets: 1_000_000,
            balance_percent: 125,
            report_period_ms: 1_000,
            offload_percent: 10,
            overload_bytes: 512 << 10,
            copy_after: 16,
            announce_step: 4,
            cache_targets: 16_384,
        }
    }
}

impl Tuning {
    /// The first parameter that is out of range, and what it must be.
    pub fn fault(&self) -> Option<(&'static str, &'static str)> {
        const POSITIVE: &str = "must be at least 1";
        [
            (self.t_low >= 1, "t_low", POSITIVE),
            (self.t_high > self.t_low, "t_high", "must be above t_low"),
            (self.shrink_after_ms >= 1, "shrink_after_ms", POSITIVE),
            (self.max_targets >= 1, "max_targets", POSITIVE),
            (self.balance_percent >= 100, "balance_percent", "must be at least 100"),
            (self.report_period_ms >= 1, "report_period_ms", POSITIVE),
            (self.offload_percent <= 100, "offload_percent", "must be at most 100"),
            (self.announce_step >= 1, "announce_step", POSITIVE),
            (self.cache_targets >= 4, "cache_targets", "must be at least 4"),
        ]
        .into_iter()
        .find_map(|(good, key, rule)| (!good).then_some((key, rule)))
    }

    /// LARD's `S`: the most requests that a cluster of `nodes` admits at once.
    pub fn admission_limit(&self, nodes: usize) -> u64 {
        let others = nodes.saturating_sub(1) as u64;
        (others * u64::from(self.t_high) + u64::from(self.t_low)).saturating_sub(1).max(1)
    }
}
