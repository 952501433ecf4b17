//! Sending a cancel request as libpq does, which waits for the server to close the connection.
//!
//! The driver closes it at once. PgBouncer then drops the request, and its version 1.18 can exit.

use std::{io, time::Duration};

use deadpool_postgres::Pool;
use futures_util::future::join_all;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, empty, join},
    net::{TcpStream, lookup_host},
    time::timeout,
};
use tokio_postgres::{CancelToken, NoTls, Socket, tls::MakeTlsConnect};

use crate::patient::Patient;

const PATIENCE: Duration = Duration::from_secs(5);

/// Where a pool connects to, as hosts or socket folders with their ports.
#[derive(Debug, PartialEq)]
pub(crate) struct Servers(Vec<(String, u16)>);

impl Servers {
    /// Neither the pool nor the driver gives out its addresses, except in its `Debug` form.
    pub(crate) fn of(pool: &Pool) -> Self {
        Self::parse(&format!("{:?}", pool.manager())).unwrap_or(Self(Vec::new()))
    }

    fn parse(debug: &str) -> Option<Self> {
        // The user's own text comes before these fields.
        let list =
            |field| Some(debug.rsplit_once(field)?.1.split_once(']')?.0.split_terminator(", "));
        let mut hosts: Vec<_> = list(", hostaddr: [")?.collect();
        if hosts.is_empty() {
            hosts = list(", host: [")?.map(|it| it.split('"').nth(1)).collect::<Option<_>>()?;
        }
        let ports: Vec<u16> =
            list(", port: [")?.map(|it| it.parse().ok()).collect::<Option<_>>()?;
        let port = |index| ports.get(index).or(ports.first()).copied().unwrap_or(5432);
        Some(Self(
            hosts
                .into_iter()
                .enumerate()
                .map(|(index, host)| (host.to_owned(), port(index)))
                .collect(),
        ))
    }

    /// Asks for the statement of `token` to be stopped. A failure is met by the next try, or in the end by
    /// closing the connection.
    pub(crate) async fn cancel(&self, token: CancelToken, tls: impl MakeTlsConnect<Socket>) {
        let mut request = Vec::new();
        let requires_tls =
            token.cancel_query_raw(join(empty(), &mut request), NoTls).await.is_err();
        if requires_tls {
            let _ = timeout(PATIENCE, token.cancel_query(Patient(tls))).await;
        } else if !self.send_to_all(&request).await {
            let _ = timeout(PATIENCE, token.cancel_query(tls)).await;
        }
    }

    /// Says whether a server took the request. All but one of them do not know its key.
    async fn send_to_all(&self, request: &[u8]) -> bool {
        let sent = self.0.iter().map(|(host, port)| timeout(PATIENCE, send(host, *port, request)));
        join_all(sent).await.into_iter().any(|it| matches!(it, Ok(Ok(true))))
    }
}

async fn send(host: &str, port: u16, request: &[u8]) -> io::Result<bool> {
    #[cfg(unix)]
    if host.starts_with('/') {
        let socket = tokio::net::UnixStream::connect(format!("{host}/.s.PGSQL.{port}")).await?;
        return deliver(socket, request).await.map(|()| true);
    }
    let each = async |address| deliver(TcpStream::connect(address).await?, request).await;
    Ok(join_all(lookup_host((host, port)).await?.map(each)).await.iter().any(Result::is_ok))
}

async fn deliver(
    mut socket: impl AsyncRead + AsyncWrite + Unpin,
    request: &[u8],
) -> io::Result<()> {
    socket.write_all(request).await?;
    // The server sends nothing, so this ends when it closes.
    let _ = socket.read_u8().await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pools_addresses_are_found() {
        let cases: [(_, &[_]); 3] = [
            ("host=a,b port=1,2 user='x, host: [Tcp(\"y\")]'", &[("a", 1), ("b", 2)]),
            ("host=a hostaddr=::1", &[("::1", 5432)]),
            ("host=/run/postgresql port=6432", &[("/run/postgresql", 6432)]),
        ];
        for (config, expected) in cases {
            let pool =
                Pool::builder(deadpool_postgres::Manager::new(config.parse().unwrap(), NoTls))
                    .build()
                    .unwrap();
            assert_eq!(
                Servers::of(&pool),
                Servers(expected.iter().map(|it| (it.0.to_owned(), it.1)).collect())
            );
        }
    }
}
