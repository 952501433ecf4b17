//! One deadline across several services.

use std::net::SocketAddr;

use axum::{Router, routing::get};
use futures_util::future::join_all;
use tower::{ServiceBuilder, ServiceExt};
use tower_deadline::*;

use crate::kit::*;

/// A service that works for a while, then calls `next` with retries and a limit on each attempt.
fn hop(next: SocketAddr, per_call: u64, works: u64, visits: &Visits, switch: &Switch) -> Router {
    let client = ServiceBuilder::new()
        .layer(RetryLayer::http().initial_interval(ms(10)))
        .layer(TimeoutLayer::new(ms(per_call)))
        .layer(SenderDeadlineLayer::new().switch(switch))
        .service(client(false));
    let visits = visits.clone();
    let handler = move || {
        let (client, visits) = (client.clone(), visits.clone());
        async move {
            visits.work(|_| works).await;
            Ok::<_, HandlerError>(client.oneshot(request("GET", next, "/", &[])).await?.status())
        }
    };
    Router::new().route("/", get(handler)).layer(ReceiverDeadlineLayer::new().switch(switch))
}

fn end(visits: &Visits, takes: fn(usize) -> u64, receiver: ReceiverDeadlineLayer) -> Router {
    let visits = visits.clone();
    Router::new()
        .route("/", get(async move || visits.work(takes).await.to_string()))
        .layer(receiver)
}

/// A → B → C, where C hangs on its first call. Gives A, and the visits to B and C.
async fn chain(a_per_call: u64) -> (SocketAddr, Visits, Visits) {
    let (at_b, at_c, on) = (Visits::default(), Visits::default(), Switch::new());
    let c =
        serve(end(&at_c, |n| if n == 0 { 60_000 } else { 0 }, ReceiverDeadlineLayer::new())).await;
    let b = serve(hop(c, 60_000, 0, &at_b, &on)).await;
    (serve(hop(b, a_per_call, 0, &Visits::default(), &on)).await, at_b, at_c)
}

#[tokio::test]
async fn when_the_callers_time_is_spent_nobody_retries() {
    let (a, at_b, at_c) = chain(60_000).await;
    let response = fetch(a, "/", &[("x-yataxi-client-timeoutms", "800")]).await.unwrap();
    assert_eq!(response.status(), 498);
    assert_eq!(response.headers()["x-yataxi-deadline-expired"], "1");
    tokio::time::sleep(ms(200)).await;
    assert_eq!((at_b.all().len(), at_c.all().len()), (1, 1));
    assert!(at_c.ended(1).await[0].dropped);
}

#[tokio::test]
async fn when_only_the_per_call_limit_is_spent_the_first_service_retries() {
    let (a, at_b, at_c) = chain(800).await;
    assert_eq!(fetch(a, "/", &[(OURS, "20000")]).await.unwrap().status(), 200);
    assert_eq!((at_b.all().len(), at_c.all().len()), (2, 2));
    assert_left(at_c.all()[0], 1..=800);
}

#[tokio::test]
async fn a_service_that_calls_itself_stops_when_the_time_is_spent() {
    let (visits, (listener, address)) = (Visits::default(), listen().await);
    tokio::spawn(
        axum::serve(listener, hop(address, 60_000, 50, &visits, &Switch::new())).into_future(),
    );
    assert_eq!(
        fetch(address, "/", &[(OURS, "1000")]).await.unwrap().headers()["x-deadline-expired"],
        "1"
    );
    tokio::time::sleep(ms(500)).await;
    let calls = visits.all();
    assert!((2..=20).contains(&calls.len()), "{calls:?}");
    assert!(calls.is_sorted_by(|a, b| a.millis_left > b.millis_left));
    tokio::time::sleep(ms(300)).await;
    assert_eq!(visits.all().len(), calls.len());
}

#[tokio::test]
async fn the_switch_stops_and_resumes_propagation_under_traffic_and_local_limits_stay() {
    let (switch, at_a, at_b) = (Switch::new(), Visits::default(), Visits::default());
    let b = serve(end(&at_b, |_| 1, ReceiverDeadlineLayer::new())).await;
    let a = serve(hop(b, 60_000, 1, &at_a, &switch)).await;
    let traffic = join_all((0..4).map(|_| async {
        for _ in 0..5000 {
            assert_eq!(fetch(a, "/", &[(OURS, "20000")]).await.unwrap().status(), 200);
        }
    }));
    let flips = async {
        for on in [true, false, true] {
            switch.set(on);
            // The requests that were under way may have seen either position.
            let settled = at_b.all().len() + 20;
            eventually(|| at_b.all().len() > settled + 40).await;
            for visits in [&at_a, &at_b] {
                assert!(
                    visits.all()[settled + 20..].iter().all(|it| it.millis_left.is_some() == on),
                    "on: {on}"
                );
            }
        }
    };
    tokio::select! {
        () = flips => {}
        _ = traffic => panic!("the traffic ended first"),
    }

    switch.set(false);
    let hung = serve(end(&at_b, |_| 60_000, ReceiverDeadlineLayer::new())).await;
    let response =
        fetch(serve(hop(hung, 100, 0, &at_a, &switch)).await, "/", &[(OURS, "1")]).await.unwrap();
    assert!(
        response.status() == 504 && response.body().contains("own limit of 100ms"),
        "{response:?}"
    );
}
