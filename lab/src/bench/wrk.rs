//! wrk as the client.

use std::time::Duration;

use super::contestants::Contestant;
use super::report::Sample;
use crate::{Error, Host, Page, Result};

/// Asks for `paths` in turn, and prints a line that starts with `summary`.
const SCRIPT: &str = r#"
local requests, last = {}, 0
function init(paths)
  for index, path in ipairs(paths) do requests[index] = wrk.format(nil, path) end
end
function request()
  last = last % #requests + 1
  return requests[last]
end
function done(summary)
  local e = summary.errors
  local errors = e.connect + e.read + e.write + e.status + e.timeout
  print(string.format("summary %d %d %d", summary.requests, summary.duration, errors))
end
"#;

/// wrk closes first, and would run out of ports within seconds.
pub(super) fn prepare(client: &Host) -> Result<()> {
    client.sysctl("ipv4/ip_local_port_range", "1024 65535")?;
    client.sysctl("ipv4/tcp_tw_reuse", "1")
}

/// Keeps `connections` busy for `seconds`. With `close`, each carries one request.
pub(super) fn run(
    contestant: &Contestant,
    pages: &[Page],
    connections: usize,
    close: bool,
    seconds: u64,
) -> Result<Sample> {
    let script = contestant.cluster.network().write("wrk.lua", SCRIPT)?;
    // The servers share the machine, and need most of it. But a single thread would be the limit
    // while cores idle, and hide what a balancer costs.
    let threads = (super::cores() / 4).clamp(2, 8);
    let mut arguments = vec![
        format!("--threads={threads}"),
        format!("--connections={connections}"),
        format!("--duration={seconds}s"),
        format!("--script={}", script.display()),
        "--timeout=30s".into(),
    ];
    arguments.extend(close.then(|| "--header=Connection: close".into()));
    arguments.extend([contestant.url("/"), "--".into()]);
    arguments.extend(pages.iter().map(|page| page.path.clone()));
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let output = contestant.cluster.client().run("wrk", &arguments)?;

    let output = String::from_utf8_lossy(&output);
    let summary = output.lines().find_map(|line| line.strip_prefix("summary ")).unwrap_or_default();
    match summary.split(' ').flat_map(str::parse).collect::<Vec<u64>>()[..] {
        // On a slow machine the first handshakes can fill a short turn, which then measures nothing.
        [requests, _, 0] if requests < connections as u64 && seconds < 30 => {
            run(contestant, pages, connections, close, 2 * seconds)
        }
        [requests, micros, errors] if requests > 0 => {
            Ok(Sample { errors, ..Sample::new(requests, Duration::from_micros(micros)) })
        }
        _ => Err(Error::Failed(format!("wrk had no replies:\n{output}"))),
    }
}
