//! `[tuning]`: the parameters of the dispatching policies.

use std::time::Duration;

use serde::Deserialize;

use super::{Problem, value};

/// The `[tuning]` section. Loads are those of a node of average weight.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [tuning] section")]
#[non_exhaustive]
pub struct Tuning {
    /// Below this many requests in progress a node has room: LARD's `T_low`, HBD's `T1`.
    #[serde(deserialize_with = "value::number::<_, _, 1, 1_000_000>")]
    pub t_low: u32,
    /// Above this many a node is busy: LARD's `T_high`, HBD's `T2`, and the threshold of L2S.
    #[serde(deserialize_with = "value::number::<_, _, 2, 1_000_000>")]
    pub t_high: u32,
    /// How long a set of nodes stays unchanged before it shrinks: LARD's `K`.
    /// HBD halves its request counts as often.
    #[serde(deserialize_with = "value::duration")]
    pub shrink_after: Duration,
    /// The most targets that a policy remembers.
    #[serde(deserialize_with = "value::number::<_, _, 1, 100_000_000>")]
    pub max_targets: usize,
    /// `bounded-hash`: a node's largest load, in percent of its fair share.
    #[serde(deserialize_with = "value::number::<_, _, 100, 100_000>")]
    pub balance_percent: u32,
    /// `hacc`: the time between load reports.
    #[serde(deserialize_with = "value::duration")]
    pub report_period: Duration,
    /// `hacc`: the percentage of its targets that a busy node sheds in one period.
    #[serde(deserialize_with = "value::number::<_, _, 0, 100>")]
    pub offload_percent: u32,
    /// `ppbl`: with more bytes than this outstanding, an owner passes requests on.
    #[serde(deserialize_with = "value::number::<_, _, 1, { 1 << 50 }>")]
    pub overload_bytes: u64,
    /// `hbd`: a node copies a target that it has accepted more requests for than this.
    #[serde(deserialize_with = "value::number::<_, _, 0, 1_000_000_000>")]
    pub copy_after: u32,
    /// `l2s`: a node announces its load when that has changed by this much.
    #[serde(deserialize_with = "value::number::<_, _, 1, 1_000_000>")]
    pub announce_step: u32,
    /// Live `l2s` and `hbd`: how many targets a node is taken to hold in its cache.
    #[serde(deserialize_with = "value::number::<_, _, 4, 100_000_000>")]
    pub cache_targets: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            t_low: 25,
            t_high: 65,
            shrink_after: Duration::from_secs(20),
            max_targets: 1_000_000,
            balance_percent: 125,
            report_period: Duration::from_secs(1),
            offload_percent: 10,
            overload_bytes: 8 << 20,
            copy_after: 16,
            announce_step: 4,
            cache_targets: 16_384,
        }
    }
}

impl Tuning {
    /// LARD's `S`: the most requests that a cluster of `nodes` admits at once.
    pub fn admission_limit(&self, nodes: usize) -> u64 {
        let others = nodes.saturating_sub(1) as u64;
        (others * u64::from(self.t_high) + u64::from(self.t_low)).saturating_sub(1).max(1)
    }
}

pub(super) fn check(Tuning { t_low, t_high, .. }: &Tuning) -> Result<(), Problem> {
    if t_high <= t_low {
        let blamed = if *t_high == Tuning::default().t_high { "t_low" } else { "t_high" };
        let problem = format!("`t_low`, {t_low}, is not below `t_high`, {t_high}");
        return Err(Problem::new(format!("tuning.{blamed}"), problem, "set both"));
    }
    Ok(())
}
