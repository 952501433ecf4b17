//! The account of where a request's time went.

use axum::{Router, routing::any};
use futures_util::future::{BoxFuture, join_all};
use http::{Request, Response};
use support::{capture_logs, logs};
use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_deadline::{outbound::Outbound, *};

use crate::kit::*;

const OURS: &str = "x-request-timeout-ms";

type Upstream = Backend<Request<String>, Response<String>>;

fn keeping_accounts() -> (ReceiverDeadlineLayer, Log<Account>) {
    let (log, accounts) = Log::pair();
    (
        ReceiverDeadlineLayer::new()
            .on_timeout(move |it, _| log.push(it.account().unwrap().clone())),
        accounts,
    )
}

async fn query(name: &str, takes: u64) -> Result<(), Error> {
    Outbound::new(name).begin()?.run(sleep(ms(takes))).await
}

fn batched() -> BoxFuture<'static, Result<(), BoxError>> {
    let sink = Backend::new(|_, _: Batch<Plain>| (0, Ok(BatchResponse::each([()]))));
    Box::pin(BatchLayer::new(9, ms(50)).layer(sink).oneshot(unlimited()))
}

fn stock() -> BoxFuture<'static, Result<Response<DeadlineBody<String>>, BoxError>> {
    let client = ServiceBuilder::new()
        .layer(RetryLayer::http().jitter(0.0))
        .buffer(1)
        .layer(TimeoutLayer::new(ms(400)).name("stock"))
        .layer(SenderDeadlineLayer::new())
        .service(Upstream::taking(FOREVER));
    Box::pin(client.oneshot(get(&[])))
}

fn warnings() -> Vec<String> {
    logs().lines().filter(|it| it.contains("WARN")).map(str::to_owned).collect()
}

#[tokio::test(start_paused = true)]
async fn it_covers_waits_backoffs_batches_and_calls() {
    capture_logs();
    let handler = async |request: axum::extract::Request| {
        if request.headers().contains_key("x-first") {
            sleep(ms(1000)).await;
            return Ok(());
        }
        join_all([100, 200, 300].map(|takes| query("db", takes))).await;
        batched().await?;
        sleep(ms(25)).await;
        stock().await?;
        Ok::<_, HandlerError>(())
    };
    let (receiver, accounts) = keeping_accounts();
    let app = Router::new().route("/", any(handler)).layer((receiver, QueueLayer::new(1, 1)));
    join_all([get(&[("x-first", "1")]), get(&[(OURS, "2000")])].map(|it| app.clone().oneshot(it)))
        .await;

    let expected = "2s received; `queue` 1s waiting; `db` 3 calls, 300ms; `batch` 1 call, 50ms; `stock` 2 calls, 525ms; \
        `retry` 100ms backing off; other 25ms; ended in `stock`, attempt 2";
    let [account] = &accounts.take()[..] else { panic!("not one account") };
    assert_eq!(account.to_string(), expected);
    assert_eq!(
        (account.received(), account.spent().next()),
        (Some(ms(2000)), Some(("queue", ms(1000))))
    );
    assert_eq!(Vec::from_iter(account.ended_in()), ["stock"]);
    let [event] = &warnings()[..] else { panic!("not one event") };
    assert!(event.contains(expected) && event.contains("path=\"/\""), "{event}");
}

#[tokio::test(start_paused = true)]
async fn it_says_where_the_request_was_at_the_end() {
    let busy = async || {
        query("db", 10).await.unwrap();
        sleep(ms(FOREVER)).await;
    };
    let concurrent = async || drop(tokio::join!(query("db", FOREVER), query("cache", FOREVER)));
    let refused = async || {
        let needy = TimeoutLayer::default().min_timeout(ms(200)).name("slow");
        needy.layer(sleeper()).oneshot(unlimited()).await.map(drop).map_err(HandlerError::from)
    };
    for (handler, expected) in [
        (any(busy), "; `db` 1 call, 10ms; other 90ms; ended in the handler"),
        (any(concurrent), "; `db` 1 call, 100ms; `cache` 1 call, 100ms; ended in `db` and `cache`"),
        (any(refused), "; ended in `slow`"),
    ] {
        let (receiver, accounts) = keeping_accounts();
        Router::new()
            .route("/", handler)
            .layer(receiver)
            .oneshot(get(&[(OURS, "100")]))
            .await
            .unwrap();
        assert_eq!(accounts.take()[0].to_string(), format!("100ms received{expected}"));
    }
}

#[tokio::test(start_paused = true)]
async fn its_size_is_bounded() {
    let handler = async || {
        for index in 0..10_000 {
            query(&format!("name {}", index % 40), 0).await.unwrap();
        }
        sleep(ms(FOREVER)).await;
    };
    let (receiver, accounts) = keeping_accounts();
    Router::new()
        .route("/", any(handler))
        .layer(receiver.timeout(ms(100)))
        .oneshot(get(&[]))
        .await
        .unwrap();
    let account = accounts.take().remove(0);
    assert_eq!(account.spent().count(), 17);
    assert!(
        account.to_string().starts_with("no deadline received, 100ms allowed; `name 0` 250 calls"),
        "{account}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_expiries_does_not_flood_the_log() {
    capture_logs();
    let app = ReceiverDeadlineLayer::new().timeout(ms(1000)).layer(Upstream::taking(FOREVER));
    join_all((0..1000).map(|_| app.clone().oneshot(get(&[])))).await;
    assert_eq!(warnings().len(), 10);
    app.oneshot(get(&[])).await.unwrap();
    assert!(warnings()[0].contains("left_out=990"));
}
