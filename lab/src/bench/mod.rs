//! Benchmarks: handoff beside proxies, plain forwarding and nginx reached directly, in one run.
//!
//! Contestants take turns, round after round, so that a change in the machine's speed hits all
//! alike.

mod awake;
mod bare;
mod chart;
mod contestants;
mod cpu;
mod decisions;
mod dnat;
mod haproxy;
mod idle;
pub mod memory;
mod nginx_proxy;
mod report;
mod scaling;
mod wrk;
mod xdp;

use std::num::NonZero;
use std::path::Path;
use std::thread;
use std::time::Duration;

use handoff_user::xdp::trial;
use indicatif::ProgressBar;

pub use awake::Awake;
pub use chart::chart;
pub use contestants::{CONTESTANTS, EXTRAS};
pub use cpu::Cpu;
pub use decisions::{Decisions, decisions};
pub use idle::{Idle, idle};
pub use report::{CaseReport, Figure, Report, Row};
pub use scaling::{Scale, scaling};
pub use xdp::{XdpReport, XdpTimes, xdp};

use crate::process::program;
use crate::{Error, Load, Page, Result};
use contestants::{Contestant, Kind, SMALL_PAGES};
use report::Sample;

/// How much is run.
#[derive(Debug)]
pub struct Settings<'a> {
    /// The `handoff` program.
    pub binary: &'a Path,
    /// Turns for each contestant.
    pub rounds: NonZero<u32>,
    /// The length of a turn.
    pub seconds: u64,
    /// Some of [`CONTESTANTS`] and [`EXTRAS`], or none to mean all of the former.
    pub contestants: &'a [String],
}

impl Settings<'_> {
    fn names(&self, name: &str) -> bool {
        (self.contestants.is_empty() && !EXTRAS.contains(&name))
            || self.contestants.iter().any(|wanted| wanted == name)
    }
}

fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get)
}

fn failed(error: impl ToString) -> Error {
    Error::Failed(error.to_string())
}

/// One benchmark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Case {
    /// From connecting to the last byte of 1 KiB, one connection at a time.
    Latency,
    /// 1 KiB replies, each on a new connection.
    Connections,
    /// 1 KiB replies on persistent connections.
    KeepAlive,
    /// 1 MB replies, each on a new connection.
    Large,
    /// As `Connections`, under TLS 1.3.
    Https,
    /// As `KeepAlive`, under TLS 1.3.
    HttpsKeepAlive,
    /// As `Large`, under TLS 1.3.
    HttpsLarge,
}

impl Case {
    /// Every benchmark.
    pub const ALL: [Self; 7] = [
        Self::Latency,
        Self::Connections,
        Self::KeepAlive,
        Self::Large,
        Self::Https,
        Self::HttpsKeepAlive,
        Self::HttpsLarge,
    ];

    /// The name on the command line and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Latency => "latency",
            Self::Connections => "connections",
            Self::KeepAlive => "keep-alive",
            Self::Large => "large",
            Self::Https => "https",
            Self::HttpsKeepAlive => "https-keep-alive",
            Self::HttpsLarge => "https-large",
        }
    }

    /// What is measured, in a line.
    pub fn description(self) -> &'static str {
        match self {
            Self::Latency => "1 KiB, one connection at a time, from connecting to the last byte",
            Self::Connections => "1 KiB, a new connection each, 64 at a time",
            Self::KeepAlive => "1 KiB, 64 persistent connections",
            Self::Large => "1 MB, a new connection each, 16 at a time",
            Self::Https => "TLS 1.3, 1 KiB, a new connection each, 64 at a time",
            Self::HttpsKeepAlive => "TLS 1.3, 1 KiB, 64 persistent connections",
            Self::HttpsLarge => "TLS 1.3, 1 MB, a new connection each, 16 at a time",
        }
    }

    fn is_https(self) -> bool {
        matches!(self, Self::Https | Self::HttpsKeepAlive | Self::HttpsLarge)
    }

    /// Whether the contestant of this name is fit for this case.
    fn admits(self, name: &str) -> bool {
        match name {
            "bare-adopt" | "bare-root" => matches!(self, Self::Latency | Self::Connections),
            // These end TLS, which the servers behind them do not.
            "haproxy" | "haproxy-1-thread" | "nginx-proxy" => true,
            "handoff-root" | "handoff-upstream" | "handoff-root-x25519" => true,
            _ => !self.is_https(),
        }
    }

    /// Timing slows every BPF program, so it is kept to the case with few packets.
    fn times_xdp(self) -> bool {
        self == Self::Large
    }

    fn pages(self, contestant: &Contestant) -> Vec<Page> {
        let (small, large) = contestant.cluster.site().pages().split_at(SMALL_PAGES);
        if matches!(self, Self::Large | Self::HttpsLarge) { large.into() } else { small.into() }
    }

    fn measure(self, contestant: &Contestant, seconds: u64) -> Result<Sample> {
        let pages = self.pages(contestant);
        let load = Load::new(contestant.address, &pages);
        let client = contestant.cluster.client();
        // Warms caches and pools, and checks the bodies, which wrk does not.
        if self.is_https() {
            contestant.check_with_curl(&pages)?;
        } else {
            load.run(client)?.all_correct()?;
        }
        let before = contestant.handoffs()?;
        let _timing = self.times_xdp().then(trial::time_programs).transpose().map_err(failed)?;
        let cpu = Cpu::read(contestant)?;
        let rate = |connections, close| wrk::run(contestant, &pages, connections, close, seconds);
        let sample = match self {
            // wrk leaves connecting out of its latencies, and a handoff follows a connect.
            Self::Latency => {
                let load = load.requests(u64::MAX).time_limit(Duration::from_secs(seconds));
                let report = load.run(client)?;
                let micros = |quantile| report.latency(quantile).as_secs_f64() * 1e6;
                let latency_us = Some([micros(0.5), micros(0.99)]);
                Sample {
                    latency_us,
                    errors: report.failed(),
                    ..Sample::new(report.correct, report.elapsed)
                }
            }
            Self::Connections | Self::Https => rate(64, true)?,
            Self::KeepAlive | Self::HttpsKeepAlive => rate(64, false)?,
            Self::Large | Self::HttpsLarge => rate(16, true)?,
        };
        let cpu = Cpu::read(contestant)?.zip(cpu, |after, before| after - before);
        let handoffs = contestant.handoffs()?.zip(before).map(|(after, before)| after - before);
        Ok(Sample { handoffs, cpu, ..sample })
    }
}

/// Runs cases that are all plain or all HTTPS.
fn contest(cases: &[Case], settings: &Settings<'_>) -> Result<Vec<CaseReport>> {
    let (tls, rounds) = (cases[0].is_https(), settings.rounds.get() as usize);
    let enters = |name: &&str| settings.names(name) && cases.iter().any(|case| case.admits(name));
    let names = Vec::from_iter(CONTESTANTS.into_iter().chain(EXTRAS).filter(enters));
    let progress = ProgressBar::new((cases.len() * names.len() * rounds) as u64);
    let entries = Vec::from_iter(names.iter().map(|name| (*name, Kind::Handoff, Vec::new())));
    let mut results = vec![entries; cases.len()];
    for round in 0..rounds {
        for index in (0..names.len()).map(|turn| (round + turn) % names.len()) {
            let contestant = Contestant::start(names[index], settings.binary, tls)?;
            for (case, entries) in cases.iter().zip(&mut results) {
                let (name, kind, samples) = &mut entries[index];
                let named = |error| failed(format!("{}, {name}: {error}", case.name()));
                if case.admits(name) {
                    samples.push(case.measure(&contestant, settings.seconds).map_err(named)?);
                }
                *kind = contestant.kind;
                progress.inc(1);
            }
        }
    }
    progress.finish_and_clear();
    let reports = cases.iter().zip(results);
    Ok(reports.map(|(case, entries)| CaseReport::new(*case, entries.into_iter())).collect())
}

/// Runs each case. The report's other parts are left to their own functions.
pub fn run(settings: &Settings<'_>, cases: &[Case]) -> Result<Report> {
    let (mut reports, before) = (Vec::new(), cpu::ticks());
    for cases in cases.chunk_by(|a, b| a.is_https() == b.is_https()) {
        ["nginx", "haproxy", "wrk"].into_iter().try_for_each(|needed| program(needed).map(drop))?;
        reports.extend(contest(cases, settings)?);
    }
    let stolen = cpu::ticks().zip(before).filter(|(now, was)| !cases.is_empty() && now[1] > was[1]);
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    Ok(Report {
        kernel: kernel.trim().into(),
        cores: cores(),
        optimised: !cfg!(debug_assertions),
        rounds: settings.rounds.get(),
        seconds: settings.seconds,
        stolen: stolen
            .map(|(now, was)| now[0].saturating_sub(was[0]) as f64 / (now[1] - was[1]) as f64),
        kept_awake: false,
        benchmarks: reports,
        xdp: None,
        decisions: None,
        idle: None,
        scaling: None,
    })
}
