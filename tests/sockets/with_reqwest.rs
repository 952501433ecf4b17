//! reqwest and reqwest-middleware, under the client's layers.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    routing::{any, get},
};
use http::{HeaderMap, StatusCode, header::AUTHORIZATION};
use tokio::time::sleep;
use tonic::{Code, Status, transport::Server};
use tonic_health::pb::health_client::HealthClient;
use tower::{Layer, ServiceExt, service_fn};
use tower_deadline::{retry::Decision, *};

use crate::kit::*;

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
    let client = reqwest_middleware::ClientBuilder::new(reqwest())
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
    let plain = reqwest();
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

#[tokio::test]
async fn reqwests_own_timeout_is_answered_with_504() {
    let address = serve(Router::new().fallback(std::future::pending::<()>)).await;
    let proxy = ReceiverDeadlineLayer::new().layer(service_fn(move |_| async move {
        let client = reqwest::Client::builder().no_proxy().timeout(ms(50)).build()?;
        client.get(format!("http://{address}/")).send().await.map(http::Response::from)
    }));
    assert_eq!(proxy.oneshot(request("GET", address, "/", &[])).await.unwrap().status(), 504);
}

#[tokio::test]
async fn a_rule_repeats_one_refusal_with_a_new_token_over_tonic_and_reqwest() {
    let retries = Arc::new(Mutex::new(Vec::new()));
    let with_rule = |retry: RetryLayer| {
        let retries = retries.clone();
        retry
            .rule(|attempt| {
                let is_refused = attempt.status() == Some(StatusCode::UNAUTHORIZED)
                    || attempt.grpc_code() == Some(Code::Unauthenticated.into());
                if !is_refused || attempt.request_headers().unwrap().contains_key(AUTHORIZATION) {
                    return Decision::preset();
                }
                Decision::retry_with(async {
                    sleep(ms(5)).await;
                    Ok(HeaderMap::from_iter([(AUTHORIZATION, "new".parse()?)]))
                })
            })
            .on_retry(move |attempt, wait| {
                retries.lock().unwrap().push((
                    attempt.number(),
                    attempt.call_info().path().to_owned(),
                    wait,
                ));
            })
    };

    let service = health(&Visits::default(), async |request, _| {
        assert_eq!(request.get_ref().service, "payload");
        request.metadata().get("authorization").map(drop).ok_or(Status::unauthenticated(""))
    });
    let channel = channel(serve_tonic!(Server::builder().add_service(service)));
    HealthClient::new(with_rule(RetryLayer::grpc()).layer(channel))
        .check(about("payload"))
        .await
        .unwrap();

    let handler = async |headers: HeaderMap, body: String| {
        headers.get(AUTHORIZATION).map(|_| body).ok_or(StatusCode::UNAUTHORIZED)
    };
    let address = serve(Router::new().fallback(any(handler))).await;
    let client = reqwest();
    let body =
        reqwest::Body::wrap_stream(futures_util::stream::iter([Ok::<_, BoxError>("payload")]));
    let post = client.post(format!("http://{address}/orders")).body(body).build().unwrap();
    let response = with_rule(RetryLayer::http()).layer(client).oneshot(post).await.unwrap();
    assert_eq!(response.text().await.unwrap(), "payload");

    let paths = ["/grpc.health.v1.Health/Check", "/orders"];
    assert_eq!(*retries.lock().unwrap(), paths.map(|path| (1, path.to_owned(), ms(0))));
}

#[tokio::test]
async fn a_receivers_switch_reaches_send_with_deadline() {
    let echo = async |headers: http::HeaderMap| headers.contains_key(OURS).to_string();
    let (upstream, switch) = (serve(axum::Router::new().fallback(echo)).await, Switch::new());
    let handler = async move || {
        let call = reqwest::Client::builder().no_proxy().build()?.get(format!("http://{upstream}"));
        Ok::<_, HandlerError>(call.send_with_deadline().await?.text().await?)
    };
    let receiver = ReceiverDeadlineLayer::new().timeout(ms(20_000)).switch(&switch);
    let address = serve(axum::Router::new().fallback(handler).layer(receiver)).await;
    for is_on in [true, false] {
        switch.set(is_on);
        assert_eq!(fetch(address, "/", &[]).await.unwrap().body(), &is_on.to_string());
    }
}

#[tokio::test]
async fn reqwests_own_timeout_keeps_its_meaning_through_middleware() {
    let upstream = serve(axum::Router::new().fallback(std::future::pending::<()>)).await;
    let handler = async move || {
        let client = reqwest::Client::builder().no_proxy().timeout(ms(50)).build()?;
        let client =
            reqwest_middleware::ClientBuilder::new(client).with(SenderDeadlineLayer::new()).build();
        client.get(format!("http://{upstream}")).send().await?;
        Ok::<_, HandlerError>(())
    };
    let address =
        serve(axum::Router::new().fallback(handler).layer(ReceiverDeadlineLayer::new())).await;
    assert_eq!(fetch(address, "/", &[]).await.unwrap().status(), 504);
}
