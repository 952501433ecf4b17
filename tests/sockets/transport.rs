//! Connections that are refused, renewed and broken, by servers that send exact frames.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use axum::{Router, body::Body};
use futures_util::future::join_all;
use http::Version;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::sleep,
};
use tonic::{
    Code, Status,
    transport::{Server, server::TcpIncoming},
};
use tonic_health::pb::health_client::HealthClient;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::*;

use crate::kit::*;

/// What the scripted HTTP/2 server does with a request.
#[derive(Clone, Copy)]
enum Act {
    Answer,
    /// Answers, and sends a GOAWAY that names this stream as the last, as nginx does.
    AnswerLast,
    /// Sends a GOAWAY that names no stream.
    GoAway,
    Reset(u32),
    Close,
}

const REFUSED_STREAM: u32 = 7;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// A whole gRPC response with one empty message, in HPACK's literal form.
fn grpc_response(stream: u32) -> Vec<u8> {
    let head = [&b"\x88\0\x0ccontent-type\x10"[..], b"application/grpc"].concat();
    let trailers = b"\0\x0bgrpc-status\x010";
    [frame(1, 4, stream, &head), frame(0, 0, stream, &[0; 5]), frame(1, 5, stream, trailers)]
        .concat()
}

/// `script` is given the number of the request, in all and on its connection. Also gives the count.
async fn scripted(script: fn(usize, usize) -> Act) -> (SocketAddr, Arc<AtomicUsize>) {
    let ((listener, address), count) = (listen().await, Arc::new(AtomicUsize::new(0)));
    let counter = count.clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(converse(socket, script, counter.clone()));
        }
    });
    (address, count)
}

async fn converse(
    mut socket: TcpStream,
    script: fn(usize, usize) -> Act,
    count: Arc<AtomicUsize>,
) -> std::io::Result<()> {
    socket.set_nodelay(true)?;
    socket.read_exact(&mut [0; 24]).await?;
    socket.write_all(&[frame(4, 0, 0, &[]), frame(4, 1, 0, &[])].concat()).await?;
    let (mut served, mut is_closing) = (0, false);
    loop {
        let mut head = [0; 9];
        socket.read_exact(&mut head).await?;
        let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
        socket.read_exact(&mut vec![0; length as usize]).await?;
        let stream = u32::from_be_bytes(head[5..].try_into().unwrap());
        if head[3] != 1 || is_closing {
            continue;
        }
        let reply = match script(count.fetch_add(1, SeqCst), served) {
            Act::Answer => grpc_response(stream),
            Act::AnswerLast => {
                is_closing = true;
                let go_away = frame(7, 0, 0, &[stream.to_be_bytes(), [0; 4]].concat());
                [go_away, grpc_response(stream)].concat()
            }
            Act::GoAway => frame(7, 0, 0, &[0; 8]),
            Act::Reset(reason) => frame(3, 0, stream, &reason.to_be_bytes()),
            Act::Close => return Ok(()),
        };
        served += 1;
        socket.write_all(&reply).await?;
    }
}

/// A client with a breaker that one failure would open for good.
macro_rules! health_client {
    ($retry:expr, $address:expr, min_calls: $min_calls:expr) => {
        HealthClient::new(
            ServiceBuilder::new()
                .layer($retry)
                .layer(CircuitBreakerLayer::grpc().min_calls($min_calls).failure_rate(1e-9))
                .layer(TimeoutLayer::new(ms(20_000)))
                .layer(SenderDeadlineLayer::new())
                .service(channel($address)),
        )
    };
}

#[tokio::test]
async fn no_call_is_lost_to_a_proxy_that_renews_its_connections() {
    let (address, count) =
        scripted(|_, served| if served == 99 { Act::AnswerLast } else { Act::Answer }).await;
    let client =
        health_client!(RetryLayer::grpc().max_attempts(1).budget(0.0, 0), address, min_calls: 1);
    join_all((0..10).map(|_| {
        let mut client = client.clone();
        async move {
            for _ in 0..500 {
                client.check(about("")).await.unwrap();
            }
        }
    }))
    .await;
    assert_eq!(count.load(SeqCst), 5000);
}

#[tokio::test]
async fn a_refused_stream_is_sent_again_whatever_its_method() {
    let refuses_once =
        || scripted(|n, _| if n == 0 { Act::Reset(REFUSED_STREAM) } else { Act::Answer });
    for retry in [RetryLayer::grpc(), RetryLayer::otlp()] {
        let (address, count) = refuses_once().await;
        health_client!(retry.max_attempts(1), address, min_calls: 1)
            .check(about(""))
            .await
            .unwrap();
        assert_eq!(count.load(SeqCst), 2);
    }
    let post = |address| request("POST", address, "/", &[]).map(|_| Body::from("once"));
    RetryLayer::http().layer(client(true)).oneshot(post(refuses_once().await.0)).await.unwrap();
    HedgeLayer::http().layer(client(true)).oneshot(post(refuses_once().await.0)).await.unwrap();

    let (address, count) = scripted(|_, _| Act::Reset(REFUSED_STREAM)).await;
    let refused = health_client!(RetryLayer::grpc(), address, min_calls: 1).check(about("")).await;
    assert_eq!((refused.unwrap_err().code(), count.load(SeqCst)), (Code::Unavailable, 3 + 3));
}

#[tokio::test]
async fn a_connection_that_closes_with_no_answer_is_unavailable() {
    let closes_once = || scripted(|n, _| if n == 0 { Act::Close } else { Act::Answer });
    for retry in [RetryLayer::grpc(), RetryLayer::otlp()] {
        let (address, count) = closes_once().await;
        health_client!(retry, address, min_calls: 9).check(about("")).await.unwrap();
        assert_eq!(count.load(SeqCst), 2);
    }
    let post = |address| request("POST", address, "/v1/traces", &[]);
    RetryLayer::otlp().layer(client(true)).oneshot(post(closes_once().await.0)).await.unwrap();
    RetryLayer::http().layer(client(true)).oneshot(post(closes_once().await.0)).await.unwrap_err();

    let mut sender =
        HealthClient::new(SenderDeadlineLayer::new().layer(channel(closes_once().await.0)));
    assert_eq!(sender.check(about("")).await.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn a_stream_that_the_server_resets_has_the_code_of_its_reason() {
    let (address, count) = scripted(|n, _| Act::Reset([2, 8, 11][n])).await;
    let mut client = health_client!(RetryLayer::grpc(), address, min_calls: 9);
    for code in [Code::Internal, Code::Cancelled, Code::ResourceExhausted] {
        assert_eq!(client.check(about("")).await.unwrap_err().code(), code);
    }
    assert_eq!(count.load(SeqCst), 3);
}

#[tokio::test]
async fn a_get_is_repeated_when_its_connection_task_has_gone() {
    let visits = Visits::default();
    let seen = visits.clone();
    let handler = async move || seen.work(|n| if n == 0 { 60_000 } else { 0 }).await.to_string();
    let address = serve(Router::new().fallback(handler)).await;
    let connect = service_fn(move |request| {
        let visits = visits.clone();
        async move {
            let socket = hyper_util::rt::TokioIo::new(TcpStream::connect(address).await?);
            let (mut sender, connection) = hyper::client::conn::http1::handshake(socket).await?;
            let (task, is_first) = (tokio::spawn(connection), visits.all().is_empty());
            let response = sender.send_request(request);
            if is_first {
                eventually(|| visits.all().len() == 1).await;
                task.abort();
            }
            Ok::<_, BoxError>(response.await?)
        }
    });
    let response =
        RetryLayer::http().layer(connect).oneshot(request("GET", address, "/", &[])).await;
    assert_eq!(response.unwrap().status(), 200);
}

#[tokio::test]
async fn requests_that_the_client_itself_refuses_open_no_circuit() {
    let (address, _) = scripted(|_, _| Act::Answer).await;
    let service = CircuitBreakerLayer::http().min_calls(1).layer(client(false));
    for _ in 0..20 {
        let mut request = request("GET", address, "/", &[]);
        *request.version_mut() = Version::HTTP_09;
        assert!(Error::find(&service.clone().oneshot(request).await.unwrap_err()).is_none());
    }
}

#[tokio::test]
async fn a_grpc_stream_that_is_cut_inside_a_message_is_reset() {
    let partial = async || ticking_body(b"\0\0\0\x10\0", None);
    let address = serve(Router::new().fallback(partial).layer(ReceiverDeadlineLayer::new())).await;
    let headers = [("content-type", "application/grpc"), ("grpc-timeout", "400m")];
    let response = client(true).request(request("POST", address, "/", &headers)).await.unwrap();
    assert_eq!(Status::from_error(collect(response).await.unwrap_err()).code(), Code::Cancelled);

    let mut client = HealthClient::new(SenderDeadlineLayer::new().layer(channel(address)));
    let mut stream = after(400).scope(client.watch(about(""))).await.unwrap().into_inner();
    assert_eq!(stream.message().await.unwrap_err().code(), Code::DeadlineExceeded);
}

/// A connection can break with an answer unread, which leads to an ordinary retry. But a call that was sent
/// again at no cost must not have run. `RESTART_CALLS` sets the number of calls.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn graceful_restarts_lose_no_call_and_run_no_attempt_twice() {
    let calls: usize = std::env::var("RESTART_CALLS").map_or(16_000, |it| it.parse().unwrap());
    let runs = Arc::new(Vec::from_iter((0..calls).map(|_| Mutex::new(Vec::new()))));
    // The listener outlives each server, as it does under socket activation or a port handover.
    let (listener, address) = listen().await;
    let (listener, counted) = (listener.into_std().unwrap(), runs.clone());
    let restarts = Arc::new(AtomicUsize::new(0));
    let restarted = restarts.clone();
    tokio::spawn(async move {
        loop {
            let runs = counted.clone();
            let service = health(&Visits::default(), move |request, _| {
                let attempt = request.metadata().get("grpc-previous-rpc-attempts").cloned();
                runs[request.get_ref().service.parse::<usize>().unwrap()]
                    .lock()
                    .unwrap()
                    .push(attempt);
                async { Ok(()) }
            });
            let listener = TcpListener::from_std(listener.try_clone().unwrap()).unwrap();
            let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
            let server = Server::builder().add_service(service);
            server.serve_with_incoming_shutdown(incoming, sleep(ms(300))).await.unwrap();
            restarted.fetch_add(1, SeqCst);
        }
    });
    let client = HealthClient::new(
        ServiceBuilder::new()
            .layer(RetryLayer::grpc())
            .layer(CircuitBreakerLayer::grpc())
            .layer(TimeoutLayer::default())
            .layer(SenderDeadlineLayer::new())
            .service(channel(address)),
    );
    let callers = (0..16).map(|first| {
        let mut client = client.clone();
        async move {
            for id in (first..calls).step_by(16) {
                client.check(about(&id.to_string())).await.unwrap();
            }
        }
    });
    join_all(callers).await;
    let runs = Vec::from_iter(runs.iter().map(|attempts| attempts.lock().unwrap().clone()));
    let twice = runs.iter().filter(|attempts| attempts.len() > 1).count();
    println!("{calls} calls, {} restarts, {twice} ran twice", restarts.load(SeqCst));
    assert!(runs.iter().all(|it| !it.is_empty() && it.windows(2).all(|pair| pair[0] != pair[1])));
}

/// An HTTP/2 server with room for so many `streams`, which sends a warning GOAWAY once a connection has had
/// `quota` requests. It answers each after 20 ms, and keeps the paths.
async fn renewing(streams: u32, quota: usize) -> (SocketAddr, Arc<Mutex<Vec<String>>>) {
    let ((listener, address), paths) = (listen().await, Arc::new(Mutex::new(Vec::new())));
    let seen = paths.clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            socket.set_nodelay(true).unwrap();
            let (seen, (count, mut counted)) = (seen.clone(), tokio::sync::watch::channel(0));
            let service = hyper::service::service_fn(move |request: http::Request<_>| {
                seen.lock().unwrap().push(request.uri().path().to_owned());
                count.send_modify(|it| *it += 1);
                async {
                    sleep(ms(20)).await;
                    http::Response::builder().body(String::new())
                }
            });
            let mut server =
                hyper::server::conn::http2::Builder::new(hyper_util::rt::TokioExecutor::new());
            server.max_concurrent_streams(streams);
            let mut connection =
                Box::pin(server.serve_connection(hyper_util::rt::TokioIo::new(socket), service));
            tokio::spawn(async move {
                tokio::select! {
                    _ = &mut connection => return,
                    _ = async { counted.wait_for(|it| *it >= quota).await.map(drop) } => {}
                }
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            });
        }
    });
    (address, paths)
}

/// With few streams, a request waits for one when the warning comes. With many, the warning can come on another
/// thread while hyper opens a stream.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_post_that_meets_a_warning_goaway_never_runs_twice() {
    for (streams, calls) in [(10, 10), (1000, 200)] {
        let (address, paths) = renewing(streams, 30).await;
        let client = RetryLayer::http().layer(client(true));
        let callers = (0..60).map(|caller| {
            let client = client.clone();
            tokio::spawn(async move {
                for call in 0..calls {
                    sleep(ms(fastrand::u64(0..8))).await;
                    let _ = client
                        .clone()
                        .oneshot(request("POST", address, &format!("/{caller}/{call}"), &[]))
                        .await;
                }
            })
        });
        join_all(callers).await;
        let mut paths = paths.lock().unwrap().clone();
        let runs = paths.len();
        paths.sort();
        paths.dedup();
        // How many fail depends on who is waiting when a warning comes. Sixty runs show that warnings came.
        assert!(runs >= 60 && paths.len() == runs, "{runs} runs of {}", paths.len());
    }
}

#[tokio::test]
async fn a_long_line_of_grpc_calls_gets_through_a_server_that_keeps_renewing() {
    for streams in [20, 100] {
        let (address, _) = renewing(streams, 100).await;
        let client = RetryLayer::grpc().max_attempts(1).layer(channel(address));
        let call = |_| {
            let request =
                request("POST", address, "/a.B/C", &[("content-type", "application/grpc")]);
            client.clone().oneshot(request.map(|_| tonic::body::Body::new(Body::from(vec![0; 5]))))
        };
        let failed = join_all((0..1000).map(call)).await.into_iter().filter(Result::is_err).count();
        assert_eq!(failed, 0, "{streams} streams");
    }
}

#[tokio::test]
async fn resends_to_a_server_that_sheds_load_or_never_takes_a_call_are_bounded() {
    let shedding =
        scripted(|n, _| if n % 30 == 0 { Act::Answer } else { Act::Reset(REFUSED_STREAM) }).await;
    for ((address, count), most) in [(shedding, 6), (scripted(|_, _| Act::GoAway).await, 20)] {
        let client = HealthClient::new(RetryLayer::grpc().layer(channel(address)));
        let calls = join_all((0..50).map(async |_| client.clone().check(about("")).await)).await;
        assert!(calls.iter().any(|it| it.as_ref().is_err_and(|it| it.code() == Code::Unavailable)));
        assert!(count.load(SeqCst) <= 50 * most, "{count:?}");
    }
}

#[tokio::test]
async fn the_readmes_client_is_no_worse_than_a_bare_balanced_channel() {
    let mut endpoints = Vec::new();
    for is_up in [true, false] {
        let check = move |_, _| async move { is_up.then_some(()).ok_or(Status::unavailable("")) };
        let address =
            serve_tonic!(Server::builder().add_service(health(&Visits::default(), check)));
        endpoints
            .push(tonic::transport::Endpoint::from_shared(format!("http://{address}")).unwrap());
    }
    let channel = tonic::transport::Channel::balance_list(endpoints.into_iter());
    let mut bare = HealthClient::new(channel.clone());
    let mut ours = HealthClient::new(
        ServiceBuilder::new()
            .layer(RetryLayer::grpc().initial_interval(ms(1)))
            .layer(TimeoutLayer::new(ms(20_000)))
            .layer(SenderDeadlineLayer::new())
            .service(channel),
    );
    let mut failed = [0; 2];
    for _ in 0..320 {
        failed[0] += usize::from(bare.check(about("")).await.is_err());
        failed[1] += usize::from(ours.check(about("")).await.is_err());
    }
    assert!(failed[0] > 80 && failed[1] < failed[0], "{failed:?}");
}
