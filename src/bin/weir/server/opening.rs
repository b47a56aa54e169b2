//! The first bytes of a connection: a PROXY header if there is one, and enough to tell the HTTP version.

use std::{io, net::SocketAddr, time::Duration};

use bytes::{Buf, BytesMut};
use http::{Request, Version};
use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tower_weir::__sidecar::Throttle;
use tower_weir::key::ClientIp;

use super::socket::Socket;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const MAX_PROXY_HEADER: usize = 4_096;

/// Reads the first bytes, and puts back those that belong to HTTP. Returns the client's address
/// and the HTTP version.
pub(super) async fn read(
    socket: &mut Socket,
    mut peer: SocketAddr,
    is_proxied: bool,
) -> io::Result<(SocketAddr, Version)> {
    let mut bytes = BytesMut::with_capacity(512);
    if is_proxied {
        peer = proxied_client(socket, &mut bytes, peer).await?;
    }
    while bytes.len() < PREFACE.len() && PREFACE.starts_with(&bytes) {
        read_more(socket, &mut bytes).await?;
    }
    let is_http2 = bytes.starts_with(PREFACE);
    socket.put_back(bytes.freeze());
    Ok((
        peer,
        if is_http2 {
            Version::HTTP_2
        } else {
            Version::HTTP_11
        },
    ))
}

pub(super) fn is_trusted(peer: SocketAddr, client_ip: &ClientIp) -> bool {
    let (mut head, ()) = Request::new(()).into_parts();
    head.extensions.insert(peer);
    client_ip.is_from_trusted_proxy(&head)
}

/// A trusted proxy must send a PROXY header. If the header were optional, the clients of a proxy that
/// sent none could each forge their own.
async fn proxied_client(
    socket: &mut Socket,
    bytes: &mut BytesMut,
    proxy: SocketAddr,
) -> io::Result<SocketAddr> {
    static WARNING: Throttle = Throttle::new(Duration::from_secs(60));
    loop {
        read_more(socket, bytes).await?;
        match ProxyHeader::parse(bytes, ParseConfig::default()) {
            Ok((header, len)) if len <= MAX_PROXY_HEADER => {
                // A proxy's own health check names no client.
                let client = header.proxied_address().map_or(proxy, |it| it.source);
                bytes.advance(len);
                return Ok(client);
            }
            Err(Error::BufferTooShort) if bytes.len() < MAX_PROXY_HEADER => {}
            _ => break,
        }
    }
    if WARNING.is_due() {
        tracing::warn!(
            "a trusted proxy sent no valid PROXY header, which `proxy_protocol` requires of it; its connection is closed"
        );
    }
    Err(io::ErrorKind::InvalidData.into())
}

async fn read_more(socket: &mut Socket, bytes: &mut BytesMut) -> io::Result<()> {
    match socket.read_buf(bytes).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(()),
    }
}
