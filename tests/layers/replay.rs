//! Request bodies, sent again.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, Request, Response};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, Full, StreamBody};
use tokio::time::sleep;
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_deadline::*;

use crate::kit::*;

type Received = Result<(Vec<u8>, Option<HeaderMap>), ()>;

fn trailers() -> HeaderMap {
    [("checksum".parse().unwrap(), "abc".parse().unwrap())].into_iter().collect()
}

fn upload() -> Streamed {
    paced(10, [data("one "), data("two "), data("three"), Frame::trailers(trailers())])
}

fn whole() -> Received {
    Ok((b"one two three".to_vec(), Some(trailers())))
}

fn put<B>(body: B) -> Request<B> {
    Request::put("/").body(body).unwrap()
}

/// Reads each body in a task of its own, as a client's connection does. Call `n` is answered as
/// `script` says: with a status, and after a delay or else once the body has been read.
fn server<B>(
    script: fn(usize) -> (u16, Option<u64>),
) -> (
    impl Service<Request<B>, Response = Response<String>, Error = BoxError, Future: Send> + Clone,
    Log<Received>,
)
where
    B: Body<Data = Bytes, Error: Send> + Send + 'static,
{
    let (calls, (log, received)) = (Arc::new(AtomicUsize::new(0)), Log::pair());
    let service = service_fn(move |request: Request<B>| {
        let ((status, delay), log) = (script(calls.fetch_add(1, SeqCst)), log.clone());
        let reading = tokio::spawn(async move {
            let body = request.into_body().collect().await.map_err(drop);
            log.push(
                body.map(|it| (it.trailers().cloned(), it.to_bytes()))
                    .map(|(end, bytes)| (bytes.to_vec(), end)),
            );
        });
        async move {
            match delay {
                Some(delay) => sleep(ms(delay)).await,
                None => reading.await?,
            }
            answer(status, &[])
        }
    });
    (service, received)
}

fn busy_once(n: usize) -> (u16, Option<u64>) {
    (if n == 0 { 503 } else { 200 }, None)
}

#[tokio::test(start_paused = true)]
async fn every_frameworks_body_is_replayed_to_the_byte() {
    macro_rules! check {
        ($body:expr, $expected:expr) => {
            let (server, received) = server(busy_once);
            assert_eq!(
                RetryLayer::http().layer(server).oneshot(put($body)).await.unwrap().status(),
                200
            );
            assert_eq!(received.take(), [$expected, $expected]);
        };
    }
    check!(upload(), whole());
    check!(axum::body::Body::new(upload()), whole());
    check!(tonic::body::Body::new(upload()), whole());
    check!(ReplayBody::new(upload().map_frame(|frame| frame)), whole());
    check!(Full::from("full"), Ok((b"full".to_vec(), None)));
    check!(axum::body::Body::empty(), Ok((Vec::new(), None)));
}

#[tokio::test(start_paused = true)]
async fn a_replay_is_whole_when_the_server_answered_before_reading_it_all() {
    let (server, received) = server(|n| if n == 0 { (503, Some(15)) } else { (200, None) });
    assert_eq!(
        RetryLayer::http().layer(server).oneshot(put(upload())).await.unwrap().status(),
        200
    );
    assert_eq!(received.take(), [Err(()), whole()], "the old attempt is cut off, not ended");
}

#[tokio::test(start_paused = true)]
async fn a_body_past_the_limit_is_sent_once_and_whole() {
    for (limit, attempts) in [(0, 1), (12, 1), (13, 2)] {
        let (server, received) = server(busy_once);
        let response =
            RetryLayer::http().replay_limit(limit).layer(server).oneshot(put(upload())).await;
        assert_eq!(response.unwrap().status(), [503, 200][attempts - 1]);
        assert_eq!(received.take(), vec![whole(); attempts]);
    }
    let (server, received) = server(busy_once);
    let known_size = put(Full::from(vec![0; (4 << 20) + 1]));
    assert_eq!(RetryLayer::http().layer(server).oneshot(known_size).await.unwrap().status(), 503);
    assert_eq!(received.take().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_upload_goes_on_after_an_early_answer_that_is_returned() {
    let (server, received) = server(|_| (503, Some(15)));
    let response = RetryLayer::http().budget(0.0, 0).layer(server).oneshot(put(upload())).await;
    assert_eq!(response.unwrap().status(), 503);
    sleep(ms(100)).await;
    assert_eq!(received.take(), [whole()]);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_failed_is_not_replayed_as_if_it_had_ended() {
    let (server, received) = server(busy_once);
    let broken = StreamBody::new(stream::iter([Ok(data("half")), Err("the client went away")]));
    assert_eq!(RetryLayer::http().layer(server).oneshot(put(broken)).await.unwrap().status(), 503);
    assert_eq!(received.take(), [Err(())]);
}

#[tokio::test(start_paused = true)]
async fn a_replay_keeps_its_exact_size() {
    let (log, sizes) = Log::pair();
    let server = service_fn(move |request: Request<axum::body::Body>| {
        log.push(request.body().size_hint().exact());
        async {
            text(request.into_body()).await;
            answer(503, &[])
        }
    });
    RetryLayer::http().layer(server).oneshot(put(axum::body::Body::from("12345"))).await.unwrap();
    assert_eq!(sizes.take(), [Some(5); 3]);
}

#[tokio::test(start_paused = true)]
async fn hedged_attempts_read_one_body_at_the_same_time() {
    let (server, received) = server(|n| (200, (n == 0).then_some(FOREVER)));
    let (response, took) =
        timed(HedgeLayer::http().delay(ms(15)).layer(server).oneshot(put(upload()))).await;
    assert_eq!((response.unwrap().status().as_u16(), took), (200, 40));
    sleep(ms(1)).await;
    assert_eq!(received.take(), [whole(), whole()]);
}

#[tokio::test(start_paused = true)]
async fn a_hedged_body_that_outgrows_the_limit_still_arrives_once() {
    let server = service_fn(|request: Request<ReplayBody>| async {
        Ok::<_, BoxError>(Response::new(request.into_body().collect().await?.to_bytes()))
    });
    let hedge = HedgeLayer::http().delay(ms(15)).replay_limit(10).layer(server);
    assert_eq!(hedge.oneshot(put(upload())).await.unwrap().body(), "one two three");
}

#[tokio::test(start_paused = true)]
async fn a_hedges_loser_cannot_take_the_rest_of_the_body_from_the_winner() {
    for winner in [0, 1] {
        let (log, bodies) = Log::pair();
        let server = Backend::new(move |n, request: Request<ReplayBody>| {
            log.push(request.into_body());
            (if n == winner { 10 } else { FOREVER }, ok())
        });
        HedgeLayer::http()
            .delay(ms(5))
            .replay_limit(1)
            .layer(server)
            .oneshot(put(upload()))
            .await
            .unwrap();
        let mut bodies = bodies.take();
        assert!(bodies.remove(1 - winner).collect().await.is_err());
        assert_eq!(text(bodies.remove(0)).await, "one two three");
    }
}

#[tokio::test(start_paused = true)]
async fn every_attempt_has_the_whole_head() {
    for tag in [None, Some(7u8)] {
        let backend = Backend::new(move |_, request: Request<String>| {
            assert_eq!((request.method().as_str(), request.uri().query()), ("PUT", Some("q")));
            assert_eq!(request.version(), http::Version::HTTP_2);
            assert_eq!(request.headers()["a"], "b");
            assert_eq!(request.extensions().get().copied(), tag);
            (10, answer(503, &[]))
        });
        let request = || {
            let request = Request::put("/?q").version(http::Version::HTTP_2).header("a", "b");
            let mut request = request.extension(after(1000)).body(String::new()).unwrap();
            tag.map(|tag| request.extensions_mut().insert(tag));
            request
        };
        outcome(&RetryLayer::http().max_attempts(2).jitter(0.0).layer(backend.clone()), request())
            .await;
        outcome(&HedgeLayer::http().delay(ms(5)).layer(backend.clone()), request()).await;
        assert_eq!(backend.time_left(), [1000, 890, 1000, 995].map(Some));
    }
}
