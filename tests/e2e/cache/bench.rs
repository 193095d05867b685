//! The benchmarks of the caches and the store run, and their counts add up.

use serde_json::Value;

use crate::support::*;

fn rows(arguments: &[&str]) -> Vec<Value> {
    let said = succeeds(handoff(&[&["bench", "--json"], arguments].concat()));
    let report: Value = serde_json::from_str(&said).unwrap();
    let benchmarks = report["benchmarks"].as_array().unwrap().iter();
    benchmarks.flat_map(|benchmark| benchmark["results"].as_array().unwrap().clone()).collect()
}

#[test]
fn every_request_has_one_source() {
    let rows = rows(&["locality", "cooperation", "--requests=300"]);
    assert_eq!(rows.len(), 14);
    for row in rows {
        let share = |name: &str| row[name].as_f64().unwrap();
        let sum: f64 = ["local", "peer", "collapsed", "origin"].map(share).iter().sum();
        assert!((sum - 1.0).abs() < 1e-9, "{row}");
        assert!(row["warm"] == true || share("simulated_origin") > 0.0, "{row}");
    }
}

#[test]
fn the_store_answers_3072_connections_and_memory_is_measured() {
    let rows = rows(&["resident", "store", "--requests=512", "--rounds=1", "--seconds=1"]);
    let (resident, store) = rows.split_at(2);
    assert!(resident.iter().all(|row| row["peak"].as_u64() > row["idle"].as_u64()), "{rows:?}");
    assert!(store.iter().all(|row| row["connections"] == 3072) && store.len() == 6, "{rows:?}");
}
