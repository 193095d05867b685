//! Simulated requests for each second of one core, and peak memory.
//!
//! `cargo bench -p handoff-simulator -- [POLICY NODES [REQUESTS]]`

use std::error::Error;
use std::num::NonZeroUsize;
use std::{env, fs};

use handoff_simulator::units::Count;
use handoff_simulator::{Sweep, Zipf};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// This thread's time on a processor, which other programs disturb less than they do the clock.
fn processor_seconds() -> Result<f64> {
    let schedule = fs::read_to_string("/proc/thread-self/schedstat")?;
    Ok(schedule.split(' ').next().unwrap_or("").parse::<f64>()? / 1e9)
}

fn main() -> Result<()> {
    let mut words = env::args().skip(1).filter(|word| !word.starts_with('-'));
    let mut word = |default: &str| words.next().unwrap_or(default.into());
    let (policies, nodes, requests) = (word("wrr,lard-r"), word("16,1024"), word("10M"));
    let mut zipf = Zipf::default();
    zipf.requests = requests.parse::<Count>()?.0;
    let trace = zipf.generate()?;
    println!("{zipf}, {} requests", Count(zipf.requests));
    for nodes in nodes.split(',') {
        for policy in policies.split(',') {
            let mut sweep = Sweep::default();
            (sweep.policies, sweep.nodes) = (vec![policy.parse()?], vec![nodes.parse()?]);
            sweep.jobs = Some(NonZeroUsize::MIN);
            // This starts the count of peak memory afresh.
            fs::write("/proc/self/clear_refs", "5")?;
            let before = processor_seconds()?;
            sweep.run(&trace, |_| {})?;
            let rate = Count((zipf.requests as f64 / (processor_seconds()? - before)) as u64);
            let status = fs::read_to_string("/proc/self/status")?;
            let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("?");
            println!("{policy:>12} {nodes:>5} nodes {rate:>10} requests/s {:>10}", peak.trim());
        }
    }
    Ok(())
}
