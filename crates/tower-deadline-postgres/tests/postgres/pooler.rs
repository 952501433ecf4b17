//! Behind a stand-in for PgBouncer, which drops a cancel request whose sender does not wait.

use std::{
    future::{Ready, ready},
    io,
    pin::Pin,
    task::{Context, Poll},
};

use deadpool_postgres::{Manager, Pool};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tokio_postgres::{
    Socket,
    tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream},
};
use tower_deadline::{Shutdown, WithDeadline, kit::Entry};
use tower_deadline_postgres::DeadlinePool;

use crate::{after, ms, server::Server};

/// With the length of its first message, a client asks for TLS or for a cancel.
const TLS_REQUEST: u32 = 8;
const CANCEL_REQUEST: u32 = 16;

async fn relay(mut client: TcpStream, port: u16) -> io::Result<()> {
    let mut length = client.read_u32().await?;
    if length == TLS_REQUEST {
        client.read_u32().await?;
        client.write_u8(b'S').await?;
        length = client.read_u32().await?;
    }
    let mut first = [&length.to_be_bytes()[..], &vec![0; length as usize - 4]].concat();
    client.read_exact(&mut first[4..]).await?;
    if length == CANCEL_REQUEST && timeout(ms(200), client.read_u8()).await.is_ok() {
        return Ok(());
    }
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    server.write_all(&first).await?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
}

#[tokio::test]
async fn a_cancel_waits_for_a_pooler_and_a_shutdown_waits_for_the_cancel() {
    let server = Server::start().await;
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), server.postgres.port);
    let address = format!("host=127.0.0.1 port={}", listener.local_addr().unwrap().port());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, port));
        }
    });
    for (earlier, mode) in ["disable", "prefer", "require"].into_iter().enumerate() {
        let config = format!("{address} user=postgres sslmode={mode}").parse().unwrap();
        let pool =
            DeadlinePool::new(Pool::builder(Manager::new(config, Clear)).build().unwrap(), Clear);
        let (client, shutdown) = (pool.get().await.unwrap(), Shutdown::new());
        let request = Entry::new("test")
            .shutdown(&shutdown)
            .admit(&mut WithDeadline::new(()).until(after(300)));
        let statement = async move || client.batch_execute("SELECT pg_sleep(30)").await;
        request.unwrap().run(statement).await.unwrap_err();
        shutdown.drain(ms(10_000)).await;
        assert_eq!(server.log().matches("due to user request").count(), earlier + 1, "{mode}");
    }
}

/// TLS with no handshake and no cipher.
#[derive(Clone)]
struct Clear;

struct ClearStream(Socket);

impl MakeTlsConnect<Socket> for Clear {
    type Stream = ClearStream;
    type TlsConnect = Self;
    type Error = io::Error;

    fn make_tls_connect(&mut self, _: &str) -> io::Result<Self> {
        Ok(Self)
    }
}

impl TlsConnect<Socket> for Clear {
    type Stream = ClearStream;
    type Error = io::Error;
    type Future = Ready<io::Result<ClearStream>>;

    fn connect(self, socket: Socket) -> Self::Future {
        ready(Ok(ClearStream(socket)))
    }
}

impl TlsStream for ClearStream {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl AsyncRead for ClearStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for ClearStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
