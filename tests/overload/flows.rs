//! What an adaptive queue tells apart, and how its limits come and go.

use std::sync::Arc;

use axum::{Router, body::Body, routing::get};
use fastrand::Rng;
use futures_util::{FutureExt, future::join_all};
use http::{Request, Response};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep},
};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::{
    config::{Config, Reloader},
    *,
};

use crate::{
    kit::{self, *},
    load::{Outcome, log_normal, offer, seconds},
};

type Boxed = BoxCloneSyncService<Request<String>, u16, BoxError>;

/// Offers `request`s with 2 s deadlines, and gives the outcomes of those that it marks as `true`.
async fn marked(
    service: &Boxed,
    (rate, length): (f64, f64),
    mut request: impl FnMut(&mut Rng) -> (bool, Request<String>),
) -> Vec<Outcome> {
    let mut marks = Vec::new();
    let outcomes = offer(1, rate, length, |random| {
        let (mark, mut request) = request(random);
        marks.push(mark);
        request.set_deadline(Some(after(2000)));
        (2.0, service.clone().oneshot(request).map(|it| it.is_ok_and(|it| it == 200)).boxed())
    });
    outcomes.await.into_iter().zip(marks).filter(|it| it.1).map(|it| it.0).collect()
}

fn percent<'a>(outcomes: impl IntoIterator<Item = &'a Outcome>) -> f64 {
    let answered = Vec::from_iter(outcomes.into_iter().map(|it| it.answered.is_some()));
    100.0 * answered.iter().filter(|it| **it).count() as f64 / answered.len() as f64
}

fn post(uri: &str, headers: &[(&str, &str)]) -> Request<String> {
    let mut request = kit::get(headers);
    (*request.method_mut(), *request.uri_mut()) = (http::Method::POST, uri.parse().unwrap());
    request
}

/// Takes 50 ms. Requests with the header `pool` need one of four connections, so 80 fit in a second.
fn backend() -> BoxCloneSyncService<Request<String>, Response<String>, BoxError> {
    let pool = Arc::new(Semaphore::new(4));
    BoxCloneSyncService::new(service_fn(move |request: Request<String>| {
        let (pool, is_pooled) = (pool.clone(), request.headers().contains_key("pool"));
        async move {
            let _connection = if is_pooled { Some(pool.acquire().await) } else { None };
            sleep(ms(50)).await;
            ok()
        }
    }))
}

fn client<S>(queue: &QueueLayer, backend: S) -> Boxed
where
    S: Service<Request<String>, Response = Response<String>, Error = BoxError, Future: Send>,
    S: Clone + Send + Sync + 'static,
{
    let stack = queue.layer(SenderDeadlineLayer::new().layer(backend));
    Boxed::new(stack.map_response(|it| it.status().as_u16()))
}

fn server(receiver: ReceiverDeadlineLayer, queue: &QueueLayer) -> Boxed {
    let stack = receiver.layer(queue.layer(backend()));
    Boxed::new(stack.map_response(|it| it.status().as_u16()).map_err(Into::into))
}

fn routed(router: Router) -> Boxed {
    let service = router.into_service::<String>();
    Boxed::new(service.map_response(|it| it.status().as_u16()).map_err(Into::into))
}

const GRPC: (&str, &str) = ("content-type", "application/grpc");

#[tokio::test(start_paused = true)]
async fn a_limit_is_for_one_method_destination_or_route() {
    let by_route = ReceiverDeadlineLayer::new().route("/busy", RouteSettings::new());
    type Stack<'a> = &'a dyn Fn(&QueueLayer) -> Boxed;
    let cases: [(Stack, _, &[_]); 4] = [
        (&|it| server(ReceiverDeadlineLayer::new(), it), ["/s.S/Busy", "/s.S/Free"], &[GRPC]),
        (&|it| server(by_route.clone(), it), ["/busy/1", "/free"], &[]),
        (&|it| client(it, backend()), ["http://busy/", "http://free/"], &[]),
        (&|it| client(it, backend()), ["http://a/s.S/Busy", "http://a/s.S/Free"], &[GRPC]),
    ];
    for (stack, [busy, free], headers) in cases {
        let queue = QueueLayer::adaptive();
        let pooled = [headers, &[("pool", "")]].concat();
        let request = |random: &mut Rng| match random.u8(..4) {
            0 => (true, post(free, headers)),
            _ => (false, post(busy, &pooled)),
        };
        let free = marked(&stack(&queue), (240.0, 20.0), request).await;
        assert!(free.iter().all(|it| it.answered.is_some_and(|at| at - it.sent < 0.051)), "{busy}");
        assert!(queue.limit() <= 8, "{busy}: {}", queue.limit());
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_does_not_escape_a_limit_by_what_it_writes() {
    let (queue, backend) = (QueueLayer::adaptive(), backend());
    let handler = move || backend.oneshot(post("/", &[("pool", "")])).map(drop);
    let layers = (ReceiverDeadlineLayer::new(), queue.clone());
    let router = Router::new().route("/users/{id}", axum::routing::post(handler)).layer(layers);
    let request = |random: &mut Rng| {
        (true, post(&format!("http://host{0}/users/{0}", random.u32(..)), &[GRPC]))
    };
    marked(&routed(router), (160.0, 20.0), request).await;
    assert!(queue.limit() <= 8, "{}", queue.limit());
}

#[tokio::test(start_paused = true)]
async fn routes_past_the_thousandth_share_a_limit_until_others_fall_idle() {
    for (pause, is_shared) in [(0, true), (10_000, false)] {
        let queue = QueueLayer::adaptive();
        let service = client(&queue, backend());
        join_all((0..1000).map(|n| service.clone().oneshot(post(&format!("http://h{n}/"), &[]))))
            .await;
        sleep(ms(pause)).await;
        let request = |random: &mut Rng| match random.u8(..4) {
            0 => (true, post("http://free/", &[])),
            _ => (false, post("http://busy/", &[("pool", "")])),
        };
        let free = marked(&service, (300.0, 9.0), request).await;
        let has_waited = free.iter().any(|it| it.answered.is_none_or(|at| at - it.sent > 0.051));
        assert_eq!(has_waited, is_shared);
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_is_lifted_once_the_overload_is_over() {
    let queue = QueueLayer::adaptive();
    let (service, request) =
        (client(&queue, backend()), |_: &mut _| (true, post("/", &[("pool", "")])));
    marked(&service, (160.0, 20.0), request).await;
    assert!(queue.limit() <= 8, "{}", queue.limit());
    assert_eq!(percent(&marked(&service, (10.0, 5.0), request).await), 100.0);
    assert_eq!(queue.limit(), 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_limit_is_lifted_when_an_overload_gives_way_to_slower_work() {
    let (queue, backend, start) = (QueueLayer::adaptive(), backend(), Instant::now());
    let changing = service_fn(move |request| {
        let wait = sleep(ms(if start.elapsed() > ms(18_000) { 1000 } else { 0 }));
        backend.clone().oneshot(request).then(|result| wait.map(|()| result))
    });
    let (service, request) =
        (client(&queue, changing), |_: &mut _| (true, post("/", &[("pool", "")])));
    marked(&service, (160.0, 20.0), request).await;
    let after = marked(&service, (40.0, 40.0), request).await;
    assert_eq!(
        (percent(after.iter().filter(|it| it.sent > 15.0)), queue.limit()),
        (100.0, 100_000)
    );
}

#[tokio::test(start_paused = true)]
async fn a_limit_is_lifted_from_a_route_that_gets_no_more_requests() {
    let queue = QueueLayer::adaptive();
    marked(&client(&queue, backend()), (160.0, 10.0), |_| (true, post("/", &[("pool", "")]))).await;
    assert!(queue.limit() <= 8, "{}", queue.limit());
    sleep(ms(2000)).await;
    assert_eq!(queue.limit(), 100_000);
}

#[tokio::test(start_paused = true)]
async fn with_no_limit_a_request_neither_waits_nor_yields() {
    let service = QueueLayer::adaptive().layer(service_fn(async |_: Plain| Ok::<_, BoxError>(())));
    assert!((0..1000).all(|_| service.clone().oneshot(within(100)).now_or_never().is_some()));
}

/// Sends `patient` requests every 10 ms for 30 s, and `other` ones as often while it gives any. Gives the
/// longest that a patient one took. All have to succeed.
async fn beside(patient: impl Fn() -> Plain, other: impl Fn(u64) -> Option<Plain>) -> u64 {
    let (service, mut calls) = (QueueLayer::adaptive().layer(sleeper()), Vec::new());
    for at in (0..30_000).step_by(10) {
        calls.push(ended(start(&service, patient())));
        other(at).into_iter().for_each(|request| drop(start(&service, request)));
        sleep(ms(10)).await;
    }
    let ended = join_all(calls).await;
    assert!(ended.iter().all(|it| it.0.is_none()));
    ended.iter().map(|it| it.1).max().unwrap()
}

#[tokio::test(start_paused = true)]
async fn impatient_callers_and_hung_calls_hold_back_nobody_else() {
    let from_the_start = |at| (at < 500).then(|| job(1000, 5));
    assert_eq!(beside(|| job(1000, 5000), from_the_start).await, 1000);
    assert_eq!(beside(|| job(300, 2000), |at| (at > 10_000).then(|| job(300, 100))).await, 300);
    assert_eq!(
        beside(|| job(600, 2000), |at| (at > 10_000).then(|| job(FOREVER, 2000))).await,
        600
    );
}

#[tokio::test(start_paused = true)]
async fn two_services_in_a_row_start_cold_with_no_refusal() {
    let layers = || (ReceiverDeadlineLayer::new().timeout(ms(2000)), QueueLayer::adaptive());
    let work = || sleep(seconds(0.2 * log_normal(0.5, &mut Rng::new())));
    let back = Router::new().route("/", get(work)).layer(layers());
    let back = ServiceBuilder::new().layer(SenderDeadlineLayer::new()).service(back);
    let forward = move || back.oneshot(Request::new(Body::empty())).map(|it| it.unwrap().status());
    let front = Router::new().route("/", get(forward)).layer(layers());
    fastrand::seed(1);
    let outcomes = marked(&routed(front), (1000.0, 10.0), |_| (true, kit::get(&[]))).await;
    assert_eq!(percent(&outcomes), 100.0);
}

#[tokio::test(start_paused = true)]
async fn one_tenants_refusals_do_not_slow_another() {
    // The greedy tenant is always refused, or whenever it has more than two calls in flight.
    for quota in [0, 2] {
        let (quota, refused) = (Arc::new(Semaphore::new(quota)), Log::pair());
        let backend = service_fn(move |request: Request<String>| {
            let is_greedy = request.headers()["tenant"] == "greedy";
            let (permit, refused) =
                (is_greedy.then(|| quota.clone().try_acquire_owned()), refused.0.clone());
            async move {
                let is_refused = matches!(permit, Some(Err(_)));
                refused.push(is_refused);
                sleep(ms(if is_refused { 1 } else { 50 })).await;
                answer(if is_refused { 429 } else { 200 }, &[])
            }
        });
        let queue = QueueLayer::adaptive().fair_by_header("tenant".parse().unwrap());
        let request = |random: &mut Rng| {
            let is_modest = random.bool();
            (is_modest, post("/", &[("tenant", if is_modest { "modest" } else { "greedy" })]))
        };
        let modest = marked(&client(&queue, backend), (200.0, 30.0), request).await;
        assert!(modest.iter().all(|it| it.answered.is_some_and(|at| at - it.sent < 0.051)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_is_back_at_once_after_an_outage_of_refusals() {
    let (start, mut random) = (Instant::now(), Rng::with_seed(1));
    let refusals = Vec::from_iter((0..10_000).map(|_| random.u8(..100) < 3));
    let backend = Backend::new(move |n, _| match start.elapsed() < ms(30_000) || refusals[n] {
        true => (1, answer(503, &[])),
        false => (100, ok()),
    });
    let service = client(&QueueLayer::adaptive(), backend);
    let outcomes = marked(&service, (200.0, 45.0), |_| (true, post("/", &[]))).await;
    for from in [30.0, 35.0, 40.0] {
        let served = percent(outcomes.iter().filter(|it| (from..from + 5.0).contains(&it.sent)));
        assert!(served >= 95.0, "{from}: {served}");
    }
}

#[tokio::test(start_paused = true)]
async fn fair_shares_keep_their_goodput_with_any_number_of_keys() {
    for queue in [|| QueueLayer::new(8, 1000), QueueLayer::adaptive] {
        let mut served = Vec::new();
        for users in [1, 30, 1000, 100_000] {
            let pool = crate::backend::Backend::start(crate::backend::Model::Connections, |_| 8.0);
            let backend = service_fn(move |_: Request<String>| {
                let pool = pool.clone();
                async move { answer(pool.call(0.1).await.as_u16(), &[]) }
            });
            let service = client(&queue().fair_by_header("user".parse().unwrap()), backend);
            let request =
                |random: &mut Rng| (true, post("/", &[("user", &random.u32(..users).to_string())]));
            served.push(percent(&marked(&service, (200.0, 30.0), request).await));
        }
        assert!(served.iter().all(|it| *it >= 0.9 * served[0] && *it > 36.0), "{served:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn slots_count_against_their_key_whatever_their_priority() {
    let service = QueueLayer::new(4, 10).fair_by(|it: &Plain| **it % 2).layer(sleeper());
    let hold = |takes| Priority::Low.scope(service.clone().oneshot(WithDeadline::new(takes)));
    let _held = [1000, 1000, 1000, 11].map(|takes| tokio::spawn(hold(takes)));
    sleep(ms(1)).await;
    let calls = [10, 10, 11, 11].map(|takes| ended(start(&service, WithDeadline::new(takes))));
    assert_eq!(Vec::from_iter(join_all(calls).await.iter().map(|it| it.1)), [42, 52, 21, 32]);
}

#[tokio::test(start_paused = true)]
async fn a_reload_between_fixed_and_adaptive_loses_no_slot() {
    let settings =
        |value| toml::from_str::<Config>(&format!("queue.concurrency = {value}")).unwrap();
    let (reloader, (log, queues)) = (Reloader::new(settings("'auto'")), Log::pair());
    let stack = reloader.server(move |config| {
        let stack = config.server();
        log.push(stack.queue.clone().unwrap());
        stack
    });
    let service = stack.layer(backend()).map_response(|it| it.status().as_u16());
    let service = Boxed::new(service.map_err(Into::into));
    let reloads = async {
        sleep(ms(10_000)).await;
        for n in 0..1000 {
            reloader.apply(settings(["4", "'auto'"][n % 2])).unwrap();
            sleep(ms(7)).await;
        }
    };
    let request = |random: &mut Rng| {
        (true, post(&format!("/s.S/M{}", random.u8(..2)), &[GRPC, ("pool", "")]))
    };
    let ((), outcomes) = tokio::join!(reloads, marked(&service, (160.0, 20.0), request));
    assert!(percent(outcomes.iter().filter(|it| it.sent > 10.0)) > 45.0);
    let queue = queues.take().remove(0);
    assert_eq!((queue.in_flight(), queue.depth()), (0, 0));
}
