//! Access-log readers and a discrete-event model of a cluster.
//!
//! A [`trace::Trace`] comes from [`log::read`] or from [`Zipf`]. A [`Sweep`] runs it through the
//! policies and caches that the daemons use, and a [`Report`] shows the outcome.
//!
//! ```
//! use handoff_simulator::{Sweep, Zipf};
//!
//! let mut workload = Zipf::default();
//! (workload.requests, workload.objects) = (5_000, 200);
//! let mut sweep = Sweep::default();
//! (sweep.policies, sweep.nodes) = (vec!["wrr".parse()?, "lard".parse()?], vec![4]);
//! let runs = sweep.run(&workload.generate()?, |_| {})?;
//! assert!(runs[1].misses < runs[0].misses);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod log;
pub mod trace;
pub mod units;

mod costs;
mod model;
mod report;
mod setup;
mod site;
mod sweep;
mod zipf;

pub use costs::{Costs, Hardware};
pub use model::Run;
pub use report::Report;
pub use setup::{FrontEnd, Policy, Setup};
pub use site::{File, Site};
pub use sweep::Sweep;
pub use zipf::Zipf;

/// Why there is no simulation.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is unknown or out of range.
    #[error("{0}")]
    Setting(String),
    /// The requests of a long workload wait in a temporary file.
    #[error("cannot keep the requests in {place}: {0}; TMPDIR chooses another place", place = std::env::temp_dir().display())]
    Spool(std::io::Error),
    /// A chart could not be drawn.
    #[error("cannot draw a chart: {0}")]
    Chart(String),
}

/// The first of these rules that does not hold, as an error.
fn require<const N: usize>(rules: [(bool, &str); N]) -> Result<(), Error> {
    rules.iter().find(|rule| !rule.0).map_or(Ok(()), |rule| Err(Error::Setting(rule.1.into())))
}

/// The choice that is called `name`.
fn choose<T>(what: &str, name: &str, choices: Vec<(&str, T)>) -> Result<T, Error> {
    let names = choices.iter().map(|choice| choice.0).collect::<Vec<_>>().join(", ");
    let chosen = choices.into_iter().find(|choice| choice.0.eq_ignore_ascii_case(name.trim()));
    let unknown = || Error::Setting(format!("no {what} is called {name:?}; there are {names}"));
    chosen.map(|choice| choice.1).ok_or_else(unknown)
}
