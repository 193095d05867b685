//! The store beside memcached, under one load generator that checks every reply.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use handoff_cluster::daemon::block_on;
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::{Plan, failed};
use crate::error::Doing;
use crate::{Cluster, PATIENCE, Process, Result, StoreClient};

const CONNECTIONS: usize = 3_072;
const KEYS: usize = 2_000;
const SIZE: usize = 512;

/// One contestant at one operation: medians over its turns.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Served {
    /// `get` or `set`.
    pub operation: &'static str,
    /// Who served.
    pub contestant: &'static str,
    /// The connections, each of which was answered in every turn.
    pub connections: usize,
    /// Requests a second.
    pub rate: f64,
    /// That rate over memcached's.
    pub ratio: f64,
    /// The servers' processor time for a request, which the load generator's speed does not limit.
    pub cpu_us: f64,
}

fn value(key: usize) -> String {
    format!("{key:0SIZE$}")
}

/// A request and its right reply.
fn exchange(operation: &str, key: usize) -> [String; 2] {
    match operation {
        "get" => [
            format!("get k{key}\r\n"),
            format!("VALUE k{key} 0 {SIZE}\r\n{}\r\nEND\r\n", value(key)),
        ],
        _ => [format!("set k{key} 0 0 {SIZE}\r\n{}\r\n", value(key)), "STORED\r\n".into()],
    }
}

/// The seconds that processes have run for.
fn processor_time(processes: &[Process]) -> io::Result<f64> {
    let times = processes.iter().map(Process::processor_time);
    Ok(times.sum::<Result<Duration>>().map_err(io::Error::other)?.as_secs_f64())
}

/// Each connection has one request outstanding. Gives the rate, and the processor time for each.
async fn turn(
    server: SocketAddr,
    processes: &[Process],
    operation: &str,
    seconds: u64,
) -> io::Result<[f64; 2]> {
    let exchanges: Rc<Vec<_>> = Rc::new((0..KEYS).map(|key| exchange(operation, key)).collect());
    let mut streams = Vec::new();
    for _ in 0..CONNECTIONS {
        streams.push(TcpStream::connect(server).await?);
    }
    let (start, before, mut tasks) = (Instant::now(), processor_time(processes)?, JoinSet::new());
    for (number, mut stream) in streams.into_iter().enumerate() {
        let exchanges = exchanges.clone();
        tasks.spawn_local(async move {
            let (mut buffer, mut done) = ([0; 2 * SIZE], 0);
            while done == 0 || start.elapsed() < Duration::from_secs(seconds) {
                let [request, reply] = &exchanges[(number + done * 769) % KEYS];
                stream.write_all(request.as_bytes()).await?;
                let mut length = 0;
                while length < reply.len() {
                    let count = stream.read(&mut buffer[length..]).await?;
                    length += count;
                    if count == 0 || !reply.as_bytes().starts_with(&buffer[..length]) {
                        return Err(io::Error::other(format!(
                            "wrong reply: {}",
                            buffer[..length].escape_ascii()
                        )));
                    }
                }
                done += 1;
            }
            // Still open when the others end.
            Ok((done, stream))
        });
    }
    let ended =
        tokio::time::timeout(PATIENCE + Duration::from_secs(seconds), tasks.join_all()).await?;
    let (elapsed, worked) = (start.elapsed().as_secs_f64(), processor_time(processes)? - before);
    let counts = ended.into_iter().map(|task| task.map(|(done, _)| done));
    let requests = counts.sum::<io::Result<usize>>()? as f64;
    Ok([requests / elapsed, worked * 1e6 / requests])
}

pub(super) fn run(plan: &Plan<'_>) -> Result<Vec<Served>> {
    crate::process::allow_all_descriptors()?;
    let hosts = |count| {
        Cluster::builder(plan.binary)
            .backends(count)
            .pages([])
            .set("store.peer_timeout", "30s")
            .build()
    };
    let (one, four) = (hosts(1)?, hosts(4)?);
    let (address, threads) = (one.config().store.listen, one.config().limits.workers.to_string());
    let mut command = one.client().command("memcached")?;
    command.args(["-u", "nobody", "-l", "127.0.0.1", "-p", "11211", "-c", "8192", "-t", &threads]);
    let memcached = one.client().spawn("memcached", &mut command)?;
    one.client().wait_for_server(&memcached, address)?;
    let nodes = ["b1", "b2", "b3", "b4"].into_iter().map(|node| four.start_store(node));
    let contestants = [
        ("memcached", one.client(), vec![memcached]),
        ("store", one.host("b1")?, vec![one.start_store("b1")?]),
        ("store, through one of four nodes", four.host("b1")?, nodes.collect::<Result<_>>()?),
    ];
    for (name, host, _) in &contestants {
        let mut client = StoreClient::new(host, address)?;
        let sets: String =
            (0..KEYS).map(|key| exchange("set", key)[0].replacen('\r', " noreply\r", 1)).collect();
        if client.say(&(sets + "get k0"))?.len() < SIZE {
            return Err(failed(format!("{name} did not store its objects")));
        }
    }

    let mut rows = Vec::new();
    for operation in ["get", "set"] {
        let mut samples = [(); 3].map(|()| Vec::new());
        for step in 0..plan.rounds as usize * 3 {
            let index = (step + step / 3) % 3;
            let (name, host, processes) = &contestants[index];
            let sample =
                host.enter(|| block_on(turn(address, processes, operation, plan.seconds)))?;
            samples[index].push(sample.flatten().doing(format_args!("load {name}"))?);
        }
        let median = |index: usize, field: usize| {
            let mut values: Vec<f64> = samples[index].iter().map(|sample| sample[field]).collect();
            values.sort_by(f64::total_cmp);
            values.get(values.len() / 2).copied().unwrap_or_default()
        };
        rows.extend((0..3).map(|index| Served {
            operation,
            contestant: contestants[index].0,
            connections: CONNECTIONS,
            rate: median(index, 0),
            ratio: median(index, 0) / median(0, 0),
            cpu_us: median(index, 1),
        }));
    }
    Ok(rows)
}
