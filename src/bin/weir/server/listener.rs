//! Sockets that accept connections.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
};

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use crate::{
    error::BoxError,
    settings::Address,
    stream::{Gathering, Stream},
};

pub(crate) struct Listener {
    /// With the port that the system chose, if it was asked to.
    pub(crate) address: Address,
    kind: Kind,
}

enum Kind {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(unix::Listener),
}

impl Listener {
    pub(crate) fn bind(address: &Address) -> Result<Self, BoxError> {
        Self::try_bind(address)
            .map_err(|error| format!("cannot listen on {address}: {error}").into())
    }

    fn try_bind(address: &Address) -> io::Result<Self> {
        let socket = |domain| Socket::new(domain, Type::STREAM, None);
        let (socket, address) = match *address {
            Address::Tcp(address) => (socket(Domain::for_address(address))?, address),
            Address::Port(port) => match socket(Domain::IPV6) {
                Ok(both) if both.set_only_v6(false).is_ok() => {
                    (both, (Ipv6Addr::UNSPECIFIED, port).into())
                }
                _ => (socket(Domain::IPV4)?, (Ipv4Addr::UNSPECIFIED, port).into()),
            },
            #[cfg(unix)]
            Address::Unix(ref path) => {
                return Ok(Self {
                    address: address.clone(),
                    kind: Kind::Unix(unix::Listener::bind(path)?),
                });
            }
            #[cfg(not(unix))]
            Address::Unix(_) => return Err(io::ErrorKind::Unsupported.into()),
        };
        socket.set_reuse_address(cfg!(unix))?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(4_096)?;
        let listener = TcpListener::from_std(socket.into())?;
        Ok(Self {
            address: Address::Tcp(listener.local_addr()?),
            kind: Kind::Tcp(listener),
        })
    }

    /// A peer on a Unix socket counts as 127.0.0.1, so that it can be a trusted proxy.
    pub(super) async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        match &self.kind {
            Kind::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                // It fails only on a socket that is closed already, which serving finds out too.
                let _ = stream.set_nodelay(true);
                Ok((Box::new(Gathering::new(stream)), peer))
            }
            #[cfg(unix)]
            Kind::Unix(listener) => {
                let (stream, _) = listener.socket.accept().await?;
                Ok((
                    Box::new(Gathering::new(stream)),
                    (Ipv4Addr::LOCALHOST, 0).into(),
                ))
            }
        }
    }
}

#[cfg(unix)]
mod unix {
    use std::{
        fs, io,
        os::unix::{
            fs::{FileTypeExt, MetadataExt},
            net::UnixStream,
        },
        path::{Path, PathBuf},
    };

    use tokio::net::UnixListener;

    /// Removes its file when it is dropped.
    pub(super) struct Listener {
        pub(super) socket: UnixListener,
        path: PathBuf,
        inode: u64,
    }

    impl Listener {
        /// Replaces a socket that a dead process left behind, and nothing else.
        pub(super) fn bind(path: &Path) -> io::Result<Self> {
            let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
            let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
            if is_socket && UnixStream::connect(path).is_err_and(is_refused) {
                fs::remove_file(path)?;
            }
            Ok(Self {
                socket: UnixListener::bind(path)?,
                path: path.to_owned(),
                inode: fs::symlink_metadata(path)?.ino(),
            })
        }
    }

    impl Drop for Listener {
        fn drop(&mut self) {
            // A successor may have taken the name.
            if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
                let _ = fs::remove_file(&self.path);
            }
        }
    }
}
