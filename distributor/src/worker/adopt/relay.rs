//! Copies bytes both ways for a TLS connection that no server could adopt.

use std::io;
use std::net::SocketAddr;

use handoff_cluster::config::Serve;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncWriteExt, copy_bidirectional};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::client::Client;

/// The server's own timeouts end an idle connection, as they would an adopted one.
pub async fn run(client: Client, server: SocketAddr, serve: &Serve) {
    let relay = async {
        let (socket, carried) = client.into_parts();
        // This notices a client that vanishes after the server has finished.
        SockRef::from(&socket)
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(serve.reply_timeout))?;
        let mut client = TcpStream::from_std(socket)?;
        let mut server = timeout(serve.connect_timeout, TcpStream::connect(server)).await??;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        server.write_all(&carried.buffer).await?;
        copy_bidirectional(&mut client, &mut server).await
    };
    let relayed: io::Result<_> = relay.await;
    if let Err(error) = relayed {
        tracing::debug!(%server, %error, "cannot relay a TLS connection");
    }
}
