//! Response bodies under a deadline.

use std::iter;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body::{Body, Frame};
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

const MESSAGE: &[u8] = b"\0\0\0\0\x02hi";

type Frames = fn() -> Box<dyn Iterator<Item = Frame<Bytes>> + Send>;
type Ending = Result<(Vec<u8>, Option<HeaderMap>), Option<ErrorKind>>;

fn endless() -> Box<dyn Iterator<Item = Frame<Bytes>> + Send> {
    Box::new(iter::repeat_with(|| data(MESSAGE)))
}

fn ten() -> Box<dyn Iterator<Item = Frame<Bytes>> + Send> {
    Box::new(endless().take(10))
}

async fn read(body: impl Body<Data = Bytes, Error = BoxError>) -> (Ending, u64) {
    let (result, took) = timed(body.collect()).await;
    let failed = kind(&result);
    (
        result
            .map(|it| (it.trailers().cloned(), it.to_bytes()))
            .map(|(end, it)| (it.to_vec(), end))
            .map_err(|_| failed),
        took,
    )
}

/// How a body with a frame every 40 ms ends behind `layer`.
async fn served(
    layer: ReceiverDeadlineLayer,
    headers: &[(&str, &str)],
    frames: Frames,
) -> (Ending, u64) {
    let handler =
        service_fn(move |_| async move { Ok::<_, BoxError>(Response::new(paced(40, frames()))) });
    read(layer.layer(handler).oneshot(get(headers)).await.unwrap().into_body()).await
}

async fn cut_off(content_type: &str, frames: Frames) -> Ending {
    let headers = [("content-type", content_type), ("x-request-timeout-ms", "100")];
    let (ending, took) = served(ReceiverDeadlineLayer::new(), &headers, frames).await;
    assert_eq!(took, 100);
    ending
}

#[tokio::test(start_paused = true)]
async fn each_protocol_ends_an_expired_stream_in_its_own_way() {
    assert_eq!(cut_off("text/plain", endless).await, Err(Some(DeadlineExceeded)));
    assert_eq!(cut_off("application/grpc-web-text", endless).await, Err(Some(DeadlineExceeded)));

    let (bytes, trailers) = cut_off("application/grpc", endless).await.unwrap();
    assert_eq!(
        (bytes, &trailers.unwrap()["grpc-status"]),
        (MESSAGE.repeat(2), &"4".parse().unwrap())
    );

    for (content_type, flag, start) in [
        ("application/grpc-web", 0x80, "grpc-status:4\r\n"),
        ("application/connect+proto", 2, r#"{"error":{"code":"deadline_exceeded""#),
    ] {
        let (bytes, _) = cut_off(content_type, endless).await.unwrap();
        let (prefix, payload) = bytes.strip_prefix(&*MESSAGE.repeat(2)).unwrap().split_at(5);
        assert_eq!(prefix, [&[flag][..], &(payload.len() as u32).to_be_bytes()].concat());
        assert!(payload.starts_with(start.as_bytes()));
    }
}

#[tokio::test(start_paused = true)]
async fn no_status_is_appended_inside_a_message() {
    let split: Frames = || {
        Box::new(iter::repeat([&MESSAGE[..3], &MESSAGE[3..6], &MESSAGE[6..]]).flatten().map(data))
    };
    assert_eq!(cut_off("application/grpc", split).await, Err(Some(DeadlineExceeded)));
    assert_eq!(cut_off("application/grpc-web", split).await, Err(Some(DeadlineExceeded)));
    assert_eq!(cut_off("application/connect+proto", split).await, Err(Some(DeadlineExceeded)));
}

#[tokio::test(start_paused = true)]
async fn the_local_timeout_stops_at_the_head_unless_asked() {
    let layer = || ReceiverDeadlineLayer::new().timeout(ms(100));
    assert_eq!(served(layer(), &[], ten).await, (Ok((MESSAGE.repeat(10), None)), 400));
    assert_eq!(
        served(layer(), &[("x-request-timeout-ms", "300")], ten).await,
        (Err(Some(DeadlineExceeded)), 300)
    );
    assert_eq!(served(layer().timeout_body(true), &[], ten).await, (Err(Some(Timeout)), 100));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_always_ready_is_cut_off_too() {
    let handler = service_fn(|_| async { Ok::<_, BoxError>(Response::new(paced(0, endless()))) });
    let request = get(&[("x-request-timeout-ms", "100")]);
    let mut body =
        ReceiverDeadlineLayer::new().layer(handler).oneshot(request).await.unwrap().into_body();
    assert!(body.frame().await.unwrap().is_ok());
    tokio::time::sleep(ms(100)).await;
    assert_eq!(kind(&body.frame().await.unwrap()), Some(DeadlineExceeded));
}

#[tokio::test(start_paused = true)]
async fn dropping_a_body_early_fires_the_signal_and_reading_it_does_not() {
    for is_read in [true, false] {
        let (log, signals) = Log::pair();
        let handler = QueueLayer::new(1, 0).layer(service_fn(move |_| {
            log.push(Cancellation::current());
            async { Ok::<_, BoxError>(Response::new(paced(40, ten()))) }
        }));
        let body = ReceiverDeadlineLayer::new()
            .layer(handler)
            .oneshot(get(&[]))
            .await
            .unwrap()
            .into_body();
        let _ = tokio::time::timeout(ms(if is_read { 1000 } else { 100 }), body.collect()).await;
        assert_eq!(signals.take()[0].reason(), (!is_read).then_some(CancelReason::CallerGone));
    }
}

#[tokio::test(start_paused = true)]
async fn the_sender_holds_the_body_to_the_deadline_and_passes_trailers() {
    let trailers = get(&[("checksum", "1")]).headers().clone();
    let server = service_fn(|_: Request<String>| async {
        let trailers = Frame::trailers(get(&[("checksum", "1")]).headers().clone());
        Ok::<_, BoxError>(Response::new(paced(40, ten().chain([trailers]))))
    });
    let body = async |left| {
        after(left)
            .scope(SenderDeadlineLayer::new().layer(server).oneshot(get(&[])))
            .await
            .unwrap()
            .into_body()
    };
    assert_eq!(read(body(100).await).await, (Err(Some(DeadlineExceeded)), 100));
    assert_eq!(read(body(1000).await).await, (Ok((MESSAGE.repeat(10), Some(trailers))), 440));
}

#[tokio::test(start_paused = true)]
async fn a_cap_that_runs_out_during_the_body_is_a_timeout() {
    let server = service_fn(|_: Request<String>| async {
        Ok::<_, BoxError>(Response::new(paced(40, endless())))
    });
    let client = TimeoutLayer::new(ms(100)).layer(SenderDeadlineLayer::new().layer(server));
    let body =
        async |left| after(left).scope(client.clone().oneshot(get(&[]))).await.unwrap().into_body();
    assert_eq!(read(body(1000).await).await, (Err(Some(Timeout)), 100));
    assert_eq!(read(body(100).await).await, (Err(Some(DeadlineExceeded)), 100));
}

#[tokio::test(start_paused = true)]
async fn only_grpc_loses_the_length_that_a_server_would_declare() {
    let handler = service_fn(async |_| Ok::<_, BoxError>(Response::new(String::from("12345"))));
    for (content_type, exact) in [("text/plain", Some(5)), ("application/grpc", None)] {
        let request = get(&[("content-type", content_type), ("grpc-timeout", "1S")]);
        let response = ReceiverDeadlineLayer::new().layer(handler).oneshot(request).await.unwrap();
        let hint = response.body().size_hint();
        assert_eq!((hint.lower(), hint.exact()), (5, exact));
    }
}

#[tokio::test(start_paused = true)]
async fn a_handlers_body_that_nobody_reads_is_dropped_without_a_poll() {
    let (log, polls) = Log::pair();
    let jobs = move || {
        let log = log.clone();
        paced(0, iter::repeat_with(move || (log.push(()), data("job")).1))
    };
    let server = service_fn(move |_| std::future::ready(Ok::<_, BoxError>(Response::new(jobs()))));
    let request = get(&[("x-request-timeout-ms", "100")]);
    let mut body =
        ReceiverDeadlineLayer::new().layer(server).oneshot(request).await.unwrap().into_body();
    body.frame().await.unwrap().unwrap();
    tokio::time::sleep(ms(200)).await;
    assert_eq!(polls.take().len(), 1);
    assert_eq!(read(body).await.0, Err(Some(DeadlineExceeded)));
}

#[test]
fn a_reader_on_another_runtime_is_woken_when_the_body_is_stopped() {
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
    };
    let (fetching, reading) = (runtime(), runtime());
    let server =
        service_fn(async |_| Ok::<_, BoxError>(Response::new(paced(FOREVER, [data("x")]))));
    let call = SenderDeadlineLayer::new().layer(server).oneshot(get(&[]));
    let body = fetching.block_on(async { after(60_000).scope(call).await }).unwrap().into_body();
    let reader = reading.spawn(read(body));
    reading.block_on(tokio::task::yield_now());
    // The deadline passes while the reader's runtime is busy with something else.
    fetching.block_on(async { tokio::time::sleep(ms(61_000)).await });
    let ended = reading.block_on(async { tokio::time::timeout(ms(1000), reader).await });
    assert_eq!(ended.unwrap().unwrap().0, Err(Some(DeadlineExceeded)));
}
