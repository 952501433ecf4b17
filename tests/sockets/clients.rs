//! hyper's client and reqwest, under the sender and the retry.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{Arc, Mutex, atomic::Ordering::SeqCst},
};

use axum::{
    Router,
    body::Body,
    extract::DefaultBodyLimit,
    routing::{any, get},
};
use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, StatusCode};
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioIo},
    service::TowerToHyperService,
};
use tokio::{net::TcpStream, time::sleep};
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::*;

use crate::kit::*;

/// Answers its first request with 503, and keeps every body.
async fn busy_once() -> (SocketAddr, Arc<Mutex<Vec<Bytes>>>) {
    let bodies = Arc::new(Mutex::new(Vec::new()));
    let kept = bodies.clone();
    let handler = async move |body: Bytes| {
        let mut kept = kept.lock().unwrap();
        kept.push(body);
        if kept.len() == 1 { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }
    };
    (serve(Router::new().fallback(any(handler)).layer(DefaultBodyLimit::disable())).await, bodies)
}

/// So many kibibytes that differ from each other, whole and as a stream.
fn upload(
    kibibytes: usize,
) -> (Bytes, impl futures_util::Stream<Item = Result<Bytes, Infallible>> + Send) {
    let chunks: Vec<Bytes> = (0..kibibytes).map(|n| format!("{n:1024}").into()).collect();
    (chunks.concat().into(), stream::iter(chunks.into_iter().map(Ok)))
}

#[tokio::test]
async fn a_put_is_sent_twice_unless_it_is_past_the_replay_limit() {
    for (kibibytes, status, attempts) in [(300, 200, 2), (4097, 503, 1)] {
        let ((address, bodies), (whole, chunks)) = (busy_once().await, upload(kibibytes));
        let put = request("PUT", address, "/", &[]).map(|_| Body::from_stream(chunks));
        assert_eq!(
            RetryLayer::http().layer(client(false)).oneshot(put).await.unwrap().status(),
            status
        );
        assert!(*bodies.lock().unwrap() == vec![whole; attempts]);
    }
}

#[tokio::test]
async fn a_hyper_proxy_replays_the_incoming_body() {
    let ((upstream, bodies), (listener, address)) = (busy_once().await, listen().await);
    let proxy = ServiceBuilder::new()
        .layer(ReceiverDeadlineLayer::new())
        .map_request(move |mut request: http::Request<hyper::body::Incoming>| {
            *request.uri_mut() = format!("http://{upstream}/").parse().unwrap();
            request
        })
        .layer(RetryLayer::http())
        .layer(SenderDeadlineLayer::new())
        .service(client(false));
    tokio::spawn(async move {
        let socket = TokioIo::new(listener.accept().await.unwrap().0);
        hyper::server::conn::http1::Builder::new()
            .serve_connection(socket, TowerToHyperService::new(proxy))
            .await
    });
    let put = request("PUT", address, "/", &[]).map(|_| Body::from("payload"));
    assert_eq!(client(false).request(put).await.unwrap().status(), 200);
    assert_eq!(*bodies.lock().unwrap(), ["payload"; 2]);
}

#[tokio::test]
async fn a_post_is_repeated_when_no_connection_was_made_whatever_the_cause() {
    let ((address, bodies), visits) = (busy_once().await, Visits::default());
    let connector = service_fn(move |_: http::Uri| {
        let is_first = visits.begin().1 == 0;
        Box::pin(async move {
            match is_first {
                true => Err(BoxError::from("no such host")),
                false => Ok(TokioIo::new(TcpStream::connect(address).await?)),
            }
        })
    });
    let client = RetryLayer::http().layer(Client::builder(TokioExecutor::new()).build(connector));
    let post = request("POST", address, "/", &[]).map(|_| Body::from("once"));
    assert_eq!(client.oneshot(post).await.unwrap().status(), 503);
    assert_eq!(*bodies.lock().unwrap(), ["once"]);
}

#[tokio::test]
async fn a_caller_who_breaks_off_an_upload_does_not_open_the_circuit() {
    let (address, _) = busy_once().await;
    for http2 in [false, true] {
        let service = CircuitBreakerLayer::http().min_calls(1).layer(client(http2));
        for _ in 0..3 {
            let body =
                Body::from_stream(stream::iter([Ok("half"), Err(std::io::Error::other("gone"))]));
            let result =
                service.clone().oneshot(request("PUT", address, "/", &[]).map(|_| body)).await;
            assert!(Error::find(&result.unwrap_err()).is_none(), "HTTP/2: {http2}");
        }
    }
}

#[tokio::test]
async fn keep_connection_reuses_connections_after_expiry() {
    let connections = async |layer: SenderDeadlineLayer| {
        let visits = Visits::default();
        let seen = visits.clone();
        let (address, connections) = serve_counting(
            Router::new()
                .route("/", get(async move || seen.work(|_| 30).await.to_string().repeat(1000))),
        )
        .await;
        let client = layer.layer(client(false));
        for _ in 0..100 {
            let result =
                after(15).scope(client.clone().oneshot(request("GET", address, "/", &[]))).await;
            // On a stalled machine the response can be there by the time that the expiry is seen.
            assert!(
                result.is_ok()
                    || Error::find(&result.unwrap_err()).unwrap().kind()
                        == ErrorKind::DeadlineExceeded
            );
        }
        sleep(ms(50)).await;
        connections.load(SeqCst)
    };
    let (kept, dropped) = tokio::join!(
        connections(SenderDeadlineLayer::new().keep_connection(ms(5000))),
        connections(SenderDeadlineLayer::new())
    );
    println!("connections for 100 expired calls: {kept} with keep_connection, {dropped} without");
    assert!(kept <= 10 && dropped >= 80);
}

fn reqwest() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

#[tokio::test]
async fn reqwest_takes_one_line() {
    let app = Router::new()
        .route("/", get(async |headers: HeaderMap| headers[OURS].to_str().unwrap().to_owned()))
        .route("/hang", get(std::future::pending::<()>))
        .route("/endless", get(async || ticking_body(b"x", None)));
    let address = serve(app).await;
    let send = |path: &str, left| {
        after(left).scope(reqwest().get(format!("http://{address}{path}")).send_with_deadline())
    };

    let response = send("/", 9000).await.unwrap();
    assert_eq!(
        (response.url().as_str(), response.content_length()),
        (&*format!("http://{address}/"), Some(4))
    );
    assert_eq!(response.remote_addr(), Some(address));
    assert!((1000..=9000).contains(&response.text().await.unwrap().parse::<u64>().unwrap()));
    assert_eq!(
        Error::find(&send("/hang", 200).await.unwrap_err()).unwrap().kind(),
        ErrorKind::DeadlineExceeded
    );
    let cut_off = send("/endless", 700).await.unwrap().text().await.unwrap_err();
    assert_eq!(Error::find(&cut_off).unwrap().kind(), ErrorKind::DeadlineExceeded);
}

#[tokio::test]
async fn reqwest_goes_under_the_whole_client_stack() {
    for is_streamed in [false, true] {
        let ((address, bodies), (whole, chunks)) = (busy_once().await, upload(100));
        let config: config::Config =
            toml::from_str("retry = {}\nbreaker = {}\ntimeout = {}").unwrap();
        let body =
            if is_streamed { reqwest::Body::wrap_stream(chunks) } else { whole.clone().into() };
        let put = reqwest().put(format!("http://{address}/")).body(body).build().unwrap();
        assert_eq!(config.http_client().layer(reqwest()).oneshot(put).await.unwrap().status(), 200);
        assert!(*bodies.lock().unwrap() == vec![whole; 2]);
    }
}

#[tokio::test]
async fn a_post_is_not_repeated_when_reqwest_cannot_reach_its_redirect() {
    let nobody = tokio::net::TcpSocket::new_v4().unwrap();
    nobody.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (visits, target) = (Visits::default(), format!("http://{}/", nobody.local_addr().unwrap()));
    let seen = visits.clone();
    let redirect = async move || {
        seen.work(|_| 0).await;
        axum::response::Redirect::to(&target)
    };
    let address = serve(Router::new().fallback(redirect)).await;
    let post = reqwest().post(format!("http://{address}/")).build().unwrap();
    RetryLayer::http().layer(reqwest()).oneshot(post).await.unwrap_err();
    assert_eq!(visits.all().len(), 1);
}

#[tokio::test]
async fn as_a_reqwest_middleware_the_sender_tells_each_attempt_its_time() -> anyhow::Result<()> {
    use reqwest_retry::{Jitter, RetryTransientMiddleware, policies::ExponentialBackoff};

    let thrice = ExponentialBackoff::builder().retry_bounds(ms(300), ms(300)).jitter(Jitter::None);
    let (told, mut times) = tokio::sync::mpsc::unbounded_channel();
    let tell = move |headers: http::HeaderMap| async move {
        told.send(headers[OURS].to_str().unwrap().parse::<u64>().unwrap()).unwrap();
        http::StatusCode::SERVICE_UNAVAILABLE
    };
    let app = axum::Router::new()
        .route("/", axum::routing::get(tell))
        .fallback(std::future::pending::<()>);
    let url = format!("http://{}", serve(app).await);
    let client = reqwest_middleware::ClientBuilder::new(reqwest::Client::new())
        .with(RetryTransientMiddleware::new_with_policy(thrice.build_with_max_retries(2)))
        .with(SenderDeadlineLayer::new())
        .build();
    after(20_000).scope(client.get(&url).send()).await?;
    let times = [(); 3].map(|()| times.try_recv().unwrap());
    assert!(
        times[0] <= 20_000 && times[1] + 250 <= times[0] && times[2] + 250 <= times[1],
        "{times:?}"
    );

    let (hung, limit) = (format!("{url}/hung"), CallTimeout::AtMost(ms(50)));
    let error = client.get(&hung).with_extension(limit).send().await.unwrap_err();
    assert_eq!(Error::find(&error).unwrap().kind(), ErrorKind::Timeout);
    let plain = reqwest::Client::new();
    let stack = tower::Layer::layer(&TimeoutLayer::new(ms(0)), plain.clone());
    let error = tower::ServiceExt::oneshot(stack, plain.get(&hung).build_with_call_timeout(limit)?)
        .await
        .unwrap_err();
    assert_eq!(Error::find(&error).unwrap().kind(), ErrorKind::Timeout);
    let with_anyhow = async { anyhow::Ok(plain.get(&hung).send_by_deadline().await?) };
    let error = after(50).scope(with_anyhow).await.unwrap_err();
    assert_eq!(Error::find(&*error).unwrap().kind(), ErrorKind::DeadlineExceeded);
    Ok(())
}
