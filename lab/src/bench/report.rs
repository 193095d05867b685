//! Results. The field names are those of `handoff bench --json`.

use std::time::Duration;

use serde::Serialize;

use super::contestants::Kind;
use super::{Case, Cpu, Decisions, Idle, Scale, XdpReport};

/// One turn of one contestant.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) requests: u64,
    pub(super) rate: f64,
    /// The median and the 99th percentile.
    pub(super) latency_us: Option<[f64; 2]>,
    pub(super) handoffs: Option<u64>,
    pub(super) errors: u64,
    pub(super) cpu: Cpu,
}

impl Sample {
    pub(super) fn new(requests: u64, elapsed: Duration) -> Self {
        let rate = requests as f64 / elapsed.as_secs_f64();
        Self { requests, rate, latency_us: None, handoffs: None, errors: 0, cpu: Cpu::default() }
    }
}

/// A whole run.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The kernel's release.
    pub kernel: String,
    /// The cores that clients, balancers and servers shared.
    pub cores: usize,
    /// Whether this is a release build.
    pub optimised: bool,
    /// Turns per contestant and benchmark.
    pub rounds: u32,
    /// The length of a turn.
    pub seconds: u64,
    /// The share of the cores' time that a hypervisor gave to others during the contests.
    pub stolen: Option<f64>,
    /// Whether the cores were kept [`Awake`](super::Awake).
    pub kept_awake: bool,
    /// The benchmarks that were run.
    pub benchmarks: Vec<CaseReport>,
    /// The forwarder's time per packet, if that was measured.
    pub xdp: Option<XdpReport>,
    /// The dispatcher's rate.
    pub decisions: Option<Vec<Decisions>>,
    /// The memory of idle connections.
    pub idle: Option<Idle>,
    /// Clusters of several sizes.
    pub scaling: Option<Vec<Scale>>,
}

impl Report {
    /// The requests that failed. Any makes this a failed run.
    pub fn errors(&self) -> u64 {
        self.benchmarks.iter().flat_map(|case| &case.results).map(|row| row.errors).sum()
    }
}

/// One benchmark.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct CaseReport {
    /// Its name.
    pub name: &'static str,
    /// What it measures.
    pub description: &'static str,
    /// A row per contestant.
    pub results: Vec<Row>,
}

/// One contestant in one benchmark.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// Its name.
    pub contestant: &'static str,
    #[serde(skip)]
    pub(super) kind: Kind,
    /// Requests in all rounds.
    pub requests: u64,
    /// Those that failed.
    pub errors: u64,
    /// Connections that moved in all rounds, for handoff.
    pub handoffs: Option<u64>,
    /// Requests per second.
    pub rate: Figure,
    /// The median rate over that of the fastest proxy.
    pub ratio_to_proxy: Option<f64>,
    /// The median rate over that of nginx reached directly.
    pub ratio_to_direct: Option<f64>,
    /// Processor time for each request, by role.
    pub cpu_us: Cpu,
    /// Where the XDP program was timed: the front-end's time over that of the thriftiest proxy.
    pub frontend_cpu_to_proxy: Option<f64>,
    /// The median latency, where it is measured.
    pub p50_us: Option<Figure>,
    /// The 99th percentile of latency.
    pub p99_us: Option<Figure>,
    /// The median latency less that of nginx reached directly.
    pub added_p50_us: Option<f64>,
    /// The 99th percentile less that of nginx reached directly.
    pub added_p99_us: Option<f64>,
}

/// A quantity over the rounds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figure {
    /// The middle round's.
    pub median: f64,
    /// The lowest.
    pub min: f64,
    /// The highest.
    pub max: f64,
}

impl Figure {
    pub(super) fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let (min, max, count) = (*values.first()?, *values.last()?, values.len());
        Some(Self { median: values[(count - 1) / 2].midpoint(values[count / 2]), min, max })
    }
}

impl CaseReport {
    pub(super) fn new(
        case: Case,
        entries: impl Iterator<Item = (&'static str, Kind, Vec<Sample>)>,
    ) -> Self {
        let row = |(contestant, kind, samples): (_, _, Vec<Sample>)| {
            let latency =
                |i: usize| Figure::of(samples.iter().filter_map(|s| Some(s.latency_us?[i])));
            let requests = samples.iter().map(|sample| sample.requests).sum();
            let add = |sum: Cpu, turn: &Sample| sum.zip(turn.cpu, |a, b| a + b / requests as f64);
            Some(Row {
                contestant,
                kind,
                requests,
                errors: samples.iter().map(|sample| sample.errors).sum(),
                handoffs: samples.iter().map(|sample| sample.handoffs).sum(),
                rate: Figure::of(samples.iter().map(|sample| sample.rate))?,
                ratio_to_proxy: None,
                ratio_to_direct: None,
                cpu_us: samples.iter().fold(Cpu::default(), add),
                frontend_cpu_to_proxy: None,
                p50_us: latency(0),
                p99_us: latency(1),
                added_p50_us: None,
                added_p99_us: None,
            })
        };
        let rows: Vec<Row> = entries.filter_map(row).collect();
        let of = |wanted| rows.iter().filter(move |row| row.kind == wanted);
        let rate = |kind| of(kind).map(|row| row.rate.median).reduce(f64::max);
        let (proxy, direct) = (rate(Kind::Proxy), rate(Kind::Direct));
        let proxy_cpu = of(Kind::Proxy).map(|row| row.cpu_us.frontend).reduce(f64::min);
        let (p50, p99) = of(Kind::Direct).next().map_or((None, None), |r| (r.p50_us, r.p99_us));
        let added =
            |own: Option<Figure>, direct: Option<Figure>| Some(own?.median - direct?.median);
        let compare = |row: Row| Row {
            ratio_to_proxy: proxy.map(|proxy| row.rate.median / proxy),
            ratio_to_direct: direct.map(|direct| row.rate.median / direct),
            frontend_cpu_to_proxy: proxy_cpu
                .filter(|_| case.times_xdp() && row.kind == Kind::Handoff)
                .map(|proxy| (row.cpu_us.frontend + row.cpu_us.xdp) / proxy),
            added_p50_us: added(row.p50_us, p50),
            added_p99_us: added(row.p99_us, p99),
            ..row
        };
        let results = rows.into_iter().map(compare).collect();
        Self { name: case.name(), description: case.description(), results }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_are_compared_with_the_fastest_proxy_and_with_no_balancer() {
        let turns = |turns: &[(u64, f64)]| {
            let sample = |&(requests, p50): &(u64, f64)| Sample {
                latency_us: Some([p50, 2.0 * p50]),
                cpu: Cpu { frontend: p50 * 10.0, xdp: 34.0, ..Cpu::default() },
                ..Sample::new(requests, Duration::from_secs(2))
            };
            turns.iter().map(sample).collect()
        };
        let entries = [
            ("direct", Kind::Direct, turns(&[(900, 30.0), (900, 50.0)])),
            ("slow", Kind::Proxy, turns(&[(100, 90.0)])),
            ("fast", Kind::Proxy, turns(&[(200, 80.0)])),
            ("ours", Kind::Handoff, turns(&[(800, 70.0), (20, 900.0), (300, 60.0)])),
        ];
        let ours = CaseReport::new(Case::Large, entries.into_iter()).results.remove(3);
        assert_eq!(ours.rate, Figure { median: 150.0, min: 10.0, max: 400.0 });
        assert_eq!((ours.ratio_to_proxy, ours.ratio_to_direct), (Some(1.5), Some(1.0 / 3.0)));
        // 10,402 µs for 1,120 requests, beside the 4 µs each of the fast proxy.
        assert!((ours.frontend_cpu_to_proxy.unwrap() - 10_402.0 / 1_120.0 / 4.0).abs() < 1e-9);
        assert_eq!((ours.added_p50_us, ours.added_p99_us), (Some(30.0), Some(60.0)));
    }
}
