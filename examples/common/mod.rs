//! What the two gateways share: flags, the config file, and stopping.

pub mod source;

use std::{net::SocketAddr, path::PathBuf, process::ExitCode, time::Duration};

use http::Uri;
use tokio::{net::TcpListener, task::JoinHandle, time::timeout};
use tower_deadline::{BoxError, Shutdown};
use tracing_subscriber::EnvFilter;

use self::source::Source;

#[derive(clap::Args)]
pub struct Args {
    /// Where to send requests, such as http://127.0.0.1:4317
    #[arg(long, value_name = "URL", value_parser = upstream)]
    pub upstream: Uri,
    /// Where to listen. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    pub listen: SocketAddr,
    /// A TOML file to use in place of the built-in settings
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

fn upstream(text: &str) -> Result<Uri, &'static str> {
    let is_plain = |uri: &Uri| {
        uri.scheme_str() == Some("http") && uri.path_and_query().is_some_and(|it| it == "/")
    };
    text.parse()
        .ok()
        .filter(is_plain)
        .ok_or("write http://HOST:PORT, with no path; there is no TLS here")
}

impl Args {
    /// The `--config` file, or else `built_in`. `complete` is given the file's keys before they are read.
    pub fn source(
        &self,
        built_in: &'static str,
        complete: impl Fn(&mut toml::Table) + Send + 'static,
    ) -> Source {
        Source { path: self.config.clone(), built_in, complete: Box::new(complete) }
    }
}

pub async fn bind(address: SocketAddr) -> Result<TcpListener, BoxError> {
    Ok(TcpListener::bind(address)
        .await
        .map_err(|error| format!("cannot listen on {address}: {error}"))?)
}

/// Starts `server`, and on SIGINT or SIGTERM drains it for at most 10 s in all.
pub async fn serve_until_signal(
    listener: TcpListener,
    shutdown: Shutdown,
    server: impl FnOnce(TcpListener) -> JoinHandle<Result<(), BoxError>>,
) -> Result<(), BoxError> {
    let terminated = terminated()?;
    println!("listening on {}", listener.local_addr()?);
    let mut server = server(listener);
    tokio::select! {
        () = terminated => {}
        ended = &mut server => return ended?,
    }
    let drained = shutdown.drain(Duration::from_millis(9500)).await;
    // The last answers have been made, and now have to be written.
    let _ = timeout(Duration::from_millis(400), server).await;
    eprintln!("stopped: {} finished, {} dropped", drained.finished(), drained.dropped());
    Ok(())
}

/// The handlers are installed before this returns, so that no early signal is missed.
#[cfg(unix)]
fn terminated() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn terminated() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

/// Runs a gateway with logs on standard error, filtered by `RUST_LOG`.
#[tokio::main]
pub async fn run(gateway: impl Future<Output = Result<(), BoxError>>) -> ExitCode {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn".into());
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).init();
    match gateway.await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
