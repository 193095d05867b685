//! A sweep's outcome as a table, JSON, CSV, charts or a web page.

mod chart;
mod columns;
mod html;

use std::fmt::{self, Write};

use serde::Serialize;

use crate::log::{Account, printable};
use crate::trace::Trace;
use crate::units::{Bytes, Count};
use crate::{Costs, Error, Run, Sweep};
use columns::{CSV_FIELDS, Grid};

/// How many of the most requested objects are listed.
const TOP: usize = 10;

/// Everything that there is to say about a sweep. It displays as a table, and serialises to the
/// object that `handoff sim --json` prints.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    workload: Workload,
    log: Option<Account>,
    costs: Costs,
    disks: usize,
    warm_up: f64,
    notes: Vec<String>,
    runs: Vec<Run>,
}

#[derive(Clone, Debug, Serialize)]
struct Workload {
    source: String,
    requests: u64,
    objects: u64,
    bytes: u64,
    top: Vec<Popular>,
}

#[derive(Clone, Debug, Serialize)]
struct Popular {
    url: String,
    requests: u64,
    size: u64,
}

impl Report {
    /// `source` says where the trace came from, and `log` what became of its lines.
    pub fn new(
        source: &str,
        log: Option<Account>,
        trace: &Trace,
        sweep: &Sweep,
        runs: Vec<Run>,
    ) -> Self {
        let mut top: Vec<Popular> = Vec::new();
        for object in trace.objects() {
            let (requests, size) = (object.requests(), object.size());
            let place = top.partition_point(|other| other.requests >= requests);
            if place < TOP {
                top.insert(place, Popular { url: printable(object.name()), requests, size });
                top.truncate(TOP);
            }
        }
        let workload = Workload {
            source: printable(source),
            requests: trace.request_count(),
            objects: trace.objects().len() as u64,
            bytes: trace.site_bytes(),
            top,
        };
        let notes = sweep.fitted(trace);
        Self {
            workload,
            log,
            notes,
            costs: sweep.costs,
            disks: sweep.disks,
            warm_up: sweep.warm_up,
            runs,
        }
    }

    /// A header, and a line for each run with the fields that it has in JSON.
    pub fn csv(&self) -> String {
        let mut csv = CSV_FIELDS.join(",");
        for run in &self.runs {
            // A run is names and finite numbers, so it always serialises and nothing needs quotes.
            let run = serde_json::to_value(run).unwrap_or_default();
            let fields = CSV_FIELDS.map(|field| run[field].to_string().replace('"', ""));
            let _ = write!(csv, "\n{}", fields.join(","));
        }
        csv
    }

    /// The charts, each as a name for its file and an SVG document.
    ///
    /// # Errors
    ///
    /// Fails if the drawing library does.
    pub fn charts(&self) -> Result<Vec<(String, String)>, Error> {
        let charts = chart::draw(&self.runs)?.into_iter().flat_map(|panel| panel.charts);
        Ok(charts.collect())
    }

    /// A page that needs no other file and runs no script.
    ///
    /// # Errors
    ///
    /// Fails if the drawing library does.
    pub fn html(&self) -> Result<String, Error> {
        Ok(html::Page { report: self, panels: chart::draw(&self.runs)? }.to_string())
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (requests, objects) = (Count(self.requests), Count(self.objects));
        write!(f, "{requests} requests for {objects} objects, {} in all", Bytes(self.bytes))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(account) = &self.log {
            writeln!(f, "{account}\n")?;
        }
        writeln!(f, "{}: {}.", self.workload.source, self.workload)?;
        let Grid { names, head, rows } = Grid::of(&self.runs);
        let rows: Vec<Vec<String>> = [head.iter().map(|column| column.0.to_owned()).collect()]
            .into_iter()
            .chain(rows)
            .collect();
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let widths: Vec<usize> = (0..head.len()).map(width).collect();
        for row in &rows {
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                f.write_str(if column == 0 { "\n" } else { "  " })?;
                if column < names {
                    write!(f, "{cell:<width$}")
                } else {
                    write!(f, "{cell:>width$}")
                }?;
            }
        }
        if self.notes.is_empty() { Ok(()) } else { write!(f, "\n\n{}", self.notes.join(" ")) }
    }
}
