//! `bench` runs. How fast anything is, is not a test's business.

use serde_json::Value;

use crate::support::*;

#[test]
fn every_benchmark_measures_every_contestant() {
    let said = succeeds(handoff(&["bench", "--rounds=1", "--seconds=1", "--json"]));
    let report: Value = serde_json::from_str(&said).unwrap();
    let benchmarks = report["benchmarks"].as_array().unwrap();
    let names: Vec<_> = benchmarks.iter().map(|benchmark| &benchmark["name"]).collect();
    assert_eq!(names[..4], ["latency", "connections", "keep-alive", "large"]);
    assert_eq!(names[4..], ["https", "https-keep-alive", "https-large"]);
    // That run fails if a packet misses its entry among the million.
    let xdp = &report["xdp"];
    assert_eq!(xdp["flows"], 1_000_000);
    assert!(xdp["table_bytes"].as_u64().unwrap() < 128 << 20, "{xdp}");
    assert!(xdp["cached"]["ratio"].as_f64().unwrap() > 0.0, "{xdp}");
    for benchmark in benchmarks {
        let rows = benchmark["results"].as_array().unwrap();
        let is_https = benchmark["name"].as_str().unwrap().starts_with("https");
        assert_eq!(rows.len(), if is_https { 5 } else { 8 });
        for row in rows {
            assert!(row["rate"]["median"].as_f64().unwrap() > 0.0, "{row}");
            let ours = row["contestant"].as_str().unwrap().starts_with("handoff");
            assert_eq!(row["handoffs"].as_u64().is_some_and(|count| count > 0), ours, "{row}");
            assert_eq!(row["added_p99_us"].is_number(), benchmark["name"] == "latency", "{row}");
        }
    }
}

#[test]
fn the_table_shows_added_latency_beside_haproxy() {
    let said = succeeds(handoff(&["bench", "latency", "--rounds=1", "--seconds=1"]));
    for words in ["added p50", "added p99", "\nhaproxy ", "\nhandoff-upstream "] {
        assert!(said.contains(words), "{said}");
    }
    assert!(!said.contains("connections/s"), "{said}");
}
