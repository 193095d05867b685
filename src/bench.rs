//! `bench`: handoff beside HAProxy and beside no balancer at all.

use std::env;
use std::num::NonZero;

use anyhow::{Context, Result};
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::value_parser;
use handoff_lab::bench::{self, Case, CaseReport, Figure, Row, XdpReport, XdpTimes};

use crate::bench_memory::{self, Workload};
use crate::output::{print, print_json, table};

#[derive(clap::Args)]
pub struct Bench {
    /// The benchmarks to run; if none is named, all but those of the caches and the store
    #[arg(value_name = "NAME", value_parser = names())]
    names: Vec<String>,
    /// Turns for each contestant
    #[arg(long, value_name = "N", default_value = "3")]
    rounds: NonZero<u32>,
    /// The length of a turn
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    memory: Workload,
}

const XDP: (&str, &str) = ("xdp", "the forwarder's time for one ACK, with a million flows");

fn names() -> PossibleValuesParser {
    let cases = Case::ALL.into_iter().map(|case| (case.name(), case.description()));
    cases
        .chain([XDP])
        .chain(bench::memory::CASES)
        .map(|(name, help)| PossibleValue::new(name).help(help))
        .into()
}

impl Bench {
    pub fn run(self) -> Result<()> {
        if cfg!(debug_assertions) {
            eprintln!("warning: this build is unoptimised, so its figures say little");
        }
        let wanted = |case: &Case| self.names.iter().any(|name| name == case.name());
        let cases = Case::ALL.into_iter().filter(|case| self.names.is_empty() || wanted(case));
        let binary = env::current_exe().context("cannot find this program")?;
        let mut report = bench::run(&binary, &Vec::from_iter(cases), self.rounds, self.seconds)?;
        if self.names.is_empty() || self.names.iter().any(|name| name == XDP.0) {
            report.xdp = Some(bench::xdp(self.rounds)?);
        }
        let more = self.memory.run(&self.names, &binary, self.rounds.get(), self.seconds)?;
        if self.json {
            return print_json(&bench_memory::added(&report, more)?);
        }
        print(format_args!(
            "Linux {}, {} cores for everything. Medians (lowest-highest) of {} x {} s.",
            report.kernel, report.cores, report.rounds, report.seconds
        ))?;
        report.benchmarks.iter().try_for_each(|case| {
            print(format_args!("\n{}: {}\n{}", case.name, case.description, results(case)))
        })?;
        report.xdp.iter().try_for_each(|xdp| print(xdp_results(xdp)))?;
        more.into_iter().try_for_each(|(_, text)| print(text))
    }
}

fn xdp_results(report: &XdpReport) -> String {
    let row = |(entry, times): (&str, &XdpTimes)| {
        let [ours, least] = [times.forwarder_ns, times.minimal_ns].map(spread);
        vec![entry.into(), ours, least, format!("{:.2}x", times.ratio)]
    };
    let rows = [("cached", &report.cached), ("uncached", &report.uncached)].map(row);
    let times = table(&["entry", "forwarder ns", "minimal ns", "ratio"], 1, rows);
    let memory = report.table_bytes.map_or("?".into(), |bytes| (bytes >> 20).to_string());
    format!("\n{}: {}\n{times}\n{} flows take {memory} MiB.", XDP.0, XDP.1, report.flows)
}

fn spread(figure: Figure) -> String {
    format!("{:.0} ({:.0}-{:.0})", figure.median, figure.min, figure.max)
}

fn results(case: &CaseReport) -> String {
    let moved = |row: &Row| {
        let share = |handoffs| format!("{:.0}%", 100.0 * handoffs as f64 / row.requests as f64);
        row.handoffs.map_or("-".into(), share)
    };
    let latency = |row: &Row| {
        let [p50, p99] = [row.p50_us?, row.p99_us?].map(spread);
        let [more50, more99] = [row.added_p50_us?, row.added_p99_us?].map(|us| format!("{us:+.0}"));
        Some(vec![row.contestant.into(), p50, p99, more50, more99, moved(row)])
    };
    if let Some(rows) = case.results.iter().map(latency).collect::<Option<Vec<_>>>() {
        let header = ["contestant", "p50 µs", "p99 µs", "added p50", "added p99", "handed off"];
        return table(&header, 1, rows);
    }
    let rate = |row: &Row| {
        let ratio = format!("{:.2}x", row.ratio_to_proxy);
        vec![row.contestant.into(), spread(row.rate), ratio, moved(row)]
    };
    let unit =
        if case.name.ends_with(Case::KeepAlive.name()) { "requests/s" } else { "connections/s" };
    table(&["contestant", unit, "to best proxy", "handed off"], 1, case.results.iter().map(rate))
}
