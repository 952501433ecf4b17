//! One receiver in axum, tonic and hyper, and a generated client over the layers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{Router, routing::get};
use futures_util::{StreamExt, future::join_all, stream};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::time::sleep;
use tonic::{Code, Status, transport::Server};
use tonic_health::pb::health_client::HealthClient as GreeterClient;
use tower::{Layer, ServiceBuilder, service_fn};
use tower_deadline::*;

use crate::kit::*;

#[tokio::test]
async fn the_two_snippets_carry_a_deadline_from_axum_to_tonic() {
    let visits = Visits::default();
    let channel = channel(serve_tonic!(
        Server::builder()
            .layer(ReceiverDeadlineLayer::new())
            .add_service(health_taking(&visits, 0))
    ));

    let channel = ServiceBuilder::new()
        .layer(RetryLayer::grpc().max_attempts(3))
        .layer(CircuitBreakerLayer::grpc())
        .layer(TimeoutLayer::new(Duration::from_millis(500)).min_timeout(Duration::from_millis(5)))
        .layer(SenderDeadlineLayer::new())
        .service(channel);
    let client = GreeterClient::new(channel);

    let handler = move || {
        let mut client = client.clone();
        async move {
            client.check(about("")).await?;
            Ok::<_, HandlerError>(())
        }
    };
    let app = Router::new().route("/", get(handler)).layer(
        ServiceBuilder::new()
            .layer(ReceiverDeadlineLayer::new().timeout(Duration::from_secs(2)))
            .layer(QueueLayer::new(64, 1000).fail_fast(false)),
    );

    let address = serve(app).await;
    assert_eq!(fetch(address, "/", &[]).await.unwrap().status(), 200);
    assert_eq!(fetch(address, "/", &[(OURS, "400")]).await.unwrap().status(), 200);
    assert_eq!(
        fetch(address, "/", &[(OURS, "4")]).await.unwrap().headers()["x-deadline-expired"],
        "1"
    );
    let [capped, inherited] = visits.all()[..] else { panic!("{:?}", visits.all()) };
    assert_left(capped, 1..=500);
    assert_left(inherited, 1..=400);
}

#[tokio::test]
async fn one_receiver_serves_axum_tonic_and_hyper() {
    let (layer, visits) = (ReceiverDeadlineLayer::new().timeout(ms(30_000)), Visits::default());
    let hang = |visits: &Visits| {
        let visits = visits.clone();
        move || {
            let visits = visits.clone();
            async move { visits.work(|_| 60_000).await.to_string() }
        }
    };
    let in_axum = serve(Router::new().route("/", get(hang(&visits))).layer(layer.clone())).await;
    let in_tonic = serve_tonic!(Server::builder().layer(layer.clone()).add_service(health(
        &visits,
        |request, visits| async move {
            assert_eq!(request.extensions().get::<Deadline>().copied(), Deadline::current());
            visits.work(|_| 60_000).await;
            Ok(())
        }
    )));
    let (hang, (listener, in_hyper)) = (hang(&visits), listen().await);
    let service = layer.layer(service_fn(move |_| {
        let answer = hang();
        async { Ok::<_, Error>(http::Response::new(answer.await)) }
    }));
    tokio::spawn(async move {
        let socket = TokioIo::new(listener.accept().await.unwrap().0);
        hyper::server::conn::http1::Builder::new()
            .serve_connection(socket, TowerToHyperService::new(service))
            .await
    });

    for address in [in_axum, in_hyper] {
        let response = fetch(address, "/", &[(OURS, "200")]).await.unwrap();
        assert_eq!((response.status().as_u16(), &**response.body()), (504, "Deadline expired"));
    }
    assert_eq!(raw_grpc(&client(true), in_tonic, "Check", "200m").await, "4");
    for visit in visits.ended(3).await {
        assert!(visit.dropped);
        assert_left(visit, 0..=200);
    }
}

#[tokio::test]
async fn one_queue_limits_all_routes_and_connections_together() {
    let (running, most) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let mut app = Router::new();
    for path in ["/a", "/b", "/c"] {
        let (running, most) = (running.clone(), most.clone());
        app = app.route(
            path,
            get(async move || {
                most.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
                sleep(ms(30)).await;
                running.fetch_sub(1, SeqCst);
                path
            }),
        );
    }
    let address = serve(app.layer(
        ServiceBuilder::new().layer(ReceiverDeadlineLayer::new()).layer(QueueLayer::new(1, 10)),
    ))
    .await;
    let paths = ["/a", "/b", "/c", "/a", "/b"];
    let answers = join_all(
        paths.map(|path| async move { fetch(address, path, &[]).await.unwrap().into_body() }),
    )
    .await;
    assert_eq!((answers, most.load(SeqCst)), (paths.map(String::from).to_vec(), 1));
}

#[tokio::test]
async fn the_receiver_answers_ahead_of_tonics_own_timer() {
    let (layer, visits) = (ReceiverDeadlineLayer::new(), Visits::default());
    let on_server = serve_tonic!(
        Server::builder().layer(layer.clone()).add_service(health_taking(&visits, 60_000))
    );
    let on_service =
        serve_tonic!(Server::builder().add_service(layer.layer(health_taking(&visits, 60_000))));
    let plain = serve_tonic!(Server::builder().add_service(health_taking(&visits, 60_000)));
    let client = client(true);
    assert_eq!(raw_grpc(&client, plain, "Check", "20m").await, "1");
    for address in [on_server, on_service] {
        let calls = stream::iter(0..1000).map(|_| raw_grpc(&client, address, "Check", "150m"));
        let others: Vec<_> = calls
            .buffer_unordered(50)
            .filter(|status| std::future::ready(status != "4"))
            .collect()
            .await;
        // tonic's comes first if the thread is kept off its core for 25 ms just between the setting of the two.
        assert!(others.len() <= 5, "{others:?}");
    }
}

#[tokio::test]
async fn under_erase_a_tonic_handler_outlives_tonics_timer() {
    let visits = Visits::default();
    let address = serve_tonic!(
        Server::builder()
            .layer(ReceiverDeadlineLayer::new().unchecked())
            .add_service(health_taking(&visits, 500))
    );
    assert_eq!(raw_grpc(&client(true), address, "Check", "50m").await, "1");
    assert_eq!(
        visits.ended(1).await,
        [Visit { millis_left: None, finished: true, dropped: false }]
    );
}

#[tokio::test]
async fn a_generated_client_reports_each_errors_own_code() {
    let visits = Visits::default();
    let address = serve_tonic!(Server::builder().add_service(health_taking(&visits, 60_000)));
    let shutdown = Shutdown::new();
    let client = GreeterClient::new(
        ServiceBuilder::new()
            .layer(QueueLayer::new(1, 0).shutdown(&shutdown))
            .layer(CircuitBreakerLayer::grpc().min_calls(1).open_for(ms(60_000)))
            .layer(TimeoutLayer::new(ms(1500)).min_timeout(ms(50)))
            .layer(SenderDeadlineLayer::new())
            .service(channel(address)),
    );
    let call = async |limit: Option<u64>| {
        let mut request = tonic::Request::new(about(""));
        limit.into_iter().for_each(|limit| request.set_timeout(ms(limit)));
        let status: Status = client.clone().check(request).await.unwrap_err();
        (status.code(), Error::find(&status).unwrap().kind())
    };
    use ErrorKind::*;
    assert_eq!(after(300).scope(call(None)).await, (Code::DeadlineExceeded, DeadlineExceeded));
    assert_eq!(call(Some(100)).await, (Code::DeadlineExceeded, DeadlineExceeded));
    assert_eq!(after(49).scope(call(None)).await.0, Code::DeadlineExceeded);
    let both = tokio::join!(biased; call(None), call(None));
    assert_eq!(both, ((Code::DeadlineExceeded, Timeout), (Code::Unavailable, Overloaded)));
    assert_eq!(call(None).await, (Code::Unavailable, CircuitOpen));
    shutdown.drain(ms(0)).await;
    assert_eq!(call(None).await, (Code::Unavailable, Closed));
}

#[tokio::test]
async fn a_status_from_below_is_sent_as_it_is() {
    use tonic_types::StatusExt;
    let details = tonic_types::ErrorDetails::with_retry_info(Some(ms(5)));
    let failing = service_fn(move |_: http::Request<axum::body::Body>| {
        let mut status = Status::with_error_details(Code::Aborted, "100% café", details.clone());
        status.metadata_mut().insert("tenant", "a".parse().unwrap());
        async { Err::<http::Response<String>, _>(std::io::Error::other(status)) }
    });
    let address =
        serve(Router::new().fallback_service(ReceiverDeadlineLayer::new().layer(failing))).await;
    let status = GreeterClient::new(channel(address)).check(about("")).await.unwrap_err();
    assert_eq!((status.code(), status.message()), (Code::Aborted, "100% café"));
    assert_eq!(status.get_details_retry_info().unwrap().retry_delay, Some(ms(5)));
    assert_eq!(status.metadata().get("tenant").unwrap(), "a");
}

#[tokio::test]
async fn the_chain_example_wastes_work_only_without_propagation() {
    let output = blocking(|| support::output(&mut support::example("chain"))).await;
    let wasted: Vec<u64> = output
        .lines()
        .filter_map(|it| it.split_once("had gone: ")?.1.strip_suffix(" ms")?.parse().ok())
        .collect();
    assert!(matches!(wasted[..], [0, 0..=150, 250..=5000]), "{output}");
    assert!(output.contains("A ran out of time: ") && output.contains("ended in `B`"), "{output}");
    assert!(
        output.contains("caller: 200 OK") && output.contains("C starts with no deadline"),
        "{output}"
    );
}
