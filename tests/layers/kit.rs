//! A scripted inner service, and shorthands.

use std::{
    convert::Infallible,
    hash::{BuildHasherDefault, DefaultHasher},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use http::{Request, Response};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody, combinators::UnsyncBoxBody};
use tokio::{
    task::JoinHandle,
    time::{Instant, Sleep, sleep, sleep_until},
};
use tower::{
    Service, ServiceExt,
    balance::p2c::Balance,
    discover::ServiceList,
    load::{CompleteOnResponse, PendingRequests},
    util::rng::HasherRng,
};
use tower_deadline::{BoxError, Deadline, Error, ErrorKind, HasDeadline, Verdict, WithDeadline};

pub const FOREVER: u64 = 1_000_000_000;

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn after(millis: u64) -> Deadline {
    Deadline::after(ms(millis))
}

pub type Plain = WithDeadline<u64>;

/// A request with this many milliseconds left.
pub fn within(millis: u64) -> Plain {
    WithDeadline::new(0).until(after(millis))
}

pub fn unlimited() -> Plain {
    WithDeadline::new(0)
}

pub fn get(headers: &[(&str, &str)]) -> Request<String> {
    let request = headers
        .iter()
        .fold(Request::get("/"), |it, (name, value)| it.header(*name, value.as_bytes()));
    request.body(String::new()).unwrap()
}

pub fn answer(status: u16, headers: &[(&str, &str)]) -> Result<Response<String>, BoxError> {
    let response = Response::builder().status(status);
    Ok(headers
        .iter()
        .fold(response, |it, (name, value)| it.header(*name, value.as_bytes()))
        .body(String::new())
        .unwrap())
}

pub fn ok() -> Result<Response<String>, BoxError> {
    answer(200, &[])
}

pub fn kind<T>(result: &Result<T, BoxError>) -> Option<ErrorKind> {
    result.as_ref().err().and_then(Error::find).map(Error::kind)
}

pub fn retry_errors<T>(result: &Result<T, BoxError>) -> Verdict {
    if result.is_ok() { Verdict::Success } else { Verdict::Retry }
}

/// The output, and the milliseconds that it took.
pub async fn timed<F: Future>(future: F) -> (F::Output, u64) {
    let start = Instant::now();
    (future.await, start.elapsed().as_millis() as u64)
}

/// The kind of the suite's error if the call gave one, and the milliseconds that it took.
pub async fn outcome<S, Req>(service: &S, request: Req) -> (Option<ErrorKind>, u64)
where
    S: Service<Req, Error = BoxError> + Clone,
{
    let (result, took) = timed(service.clone().oneshot(request)).await;
    (kind(&result), took)
}

type Started<T, E> = JoinHandle<(Result<T, E>, u64)>;

/// Makes the call now, and finishes it in a task of its own, with the milliseconds that it took.
pub fn start<S, Req>(service: &S, request: Req) -> Started<S::Response, S::Error>
where
    S: Service<Req, Future: Send + 'static, Response: Send + 'static, Error: Send + 'static>
        + Clone,
{
    let mut service = service.clone();
    assert!(service.ready().now_or_never().is_some_and(|it| it.is_ok()));
    let (start, call) = (Instant::now(), service.call(request));
    tokio::spawn(async move { (call.await, start.elapsed().as_millis() as u64) })
}

pub async fn ended<T>(call: JoinHandle<(Result<T, BoxError>, u64)>) -> (Option<ErrorKind>, u64) {
    let (result, took) = call.await.unwrap();
    (kind(&result), took)
}

/// One call as the backend saw it. Times are in milliseconds since the backend was made.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub at: u64,
    pub on_request: Option<u64>,
    pub in_task: Option<u64>,
    pub finished: Option<u64>,
    pub dropped: Option<u64>,
}

type Script<Req, Res> = dyn Fn(usize, Req) -> (u64, Result<Res, BoxError>) + Send + Sync;

/// Answers call number `n` as its script says, after so many milliseconds. It panics if an
/// instance is called that was not polled ready.
pub struct Backend<Req, Res> {
    script: Arc<Script<Req, Res>>,
    seen: Arc<Mutex<Vec<Seen>>>,
    born: Instant,
    ready_at: Instant,
    wait: Option<Pin<Box<Sleep>>>,
    is_ready: bool,
}

impl<Req, Res> Backend<Req, Res> {
    pub fn new(
        script: impl Fn(usize, Req) -> (u64, Result<Res, BoxError>) + Send + Sync + 'static,
    ) -> Self {
        let born = Instant::now();
        Self {
            script: Arc::new(script),
            seen: Arc::default(),
            born,
            ready_at: born,
            wait: None,
            is_ready: false,
        }
    }

    pub fn taking(millis: u64) -> Self
    where
        Res: Default,
    {
        Self::new(move |_, _| (millis, Ok(Res::default())))
    }

    pub fn ready_after(mut self, millis: u64) -> Self {
        self.ready_at = self.born + ms(millis);
        self
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }

    pub fn starts(&self) -> Vec<u64> {
        self.seen().iter().map(|call| call.at).collect()
    }

    pub fn time_left(&self) -> Vec<Option<u64>> {
        let agreed = |call: &Seen| {
            assert_eq!(call.on_request, call.in_task);
            call.in_task
        };
        self.seen().iter().map(agreed).collect()
    }
}

/// Each request says how many milliseconds it takes, and gets that number back.
pub fn sleeper() -> Backend<Plain, u64> {
    Backend::new(|_, request: Plain| (*request, Ok(*request)))
}

pub fn job(takes: u64, allowed: u64) -> Plain {
    WithDeadline::new(takes).until(after(allowed))
}

impl<Req, Res> Clone for Backend<Req, Res> {
    fn clone(&self) -> Self {
        Self {
            script: self.script.clone(),
            seen: self.seen.clone(),
            wait: None,
            is_ready: false,
            ..*self
        }
    }
}

impl<Req: HasDeadline, Res: Send + 'static> Service<Req> for Backend<Req, Res> {
    type Response = Res;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Res, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        if Instant::now() < self.ready_at {
            ready!(
                self.wait
                    .get_or_insert_with(|| Box::pin(sleep_until(self.ready_at)))
                    .as_mut()
                    .poll(cx)
            );
        }
        self.is_ready = true;
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Req) -> Self::Future {
        assert!(std::mem::take(&mut self.is_ready), "called without being ready");
        let left =
            |deadline: Option<Deadline>| deadline.map(|it| it.remaining().as_millis() as u64);
        let current = Deadline::current();
        let index = {
            let mut seen = self.seen.lock().unwrap();
            let at = self.born.elapsed().as_millis() as u64;
            let (on_request, in_task) = (left(request.deadline()), left(current));
            seen.push(Seen { at, on_request, in_task, finished: None, dropped: None });
            seen.len() - 1
        };
        let (takes, result) = (self.script)(index, request);
        let mut end = End { seen: self.seen.clone(), index, born: self.born, finished: false };
        let done = Instant::now() + ms(takes);
        Box::pin(async move {
            if takes > 0 {
                sleep_until(done).await;
            }
            let is_abandoned = current.is_some_and(Deadline::is_expired);
            assert!(
                is_abandoned || Deadline::current() == current,
                "the task's deadline changed between polls"
            );
            end.finish();
            result
        })
    }
}

struct End {
    seen: Arc<Mutex<Vec<Seen>>>,
    index: usize,
    born: Instant,
    finished: bool,
}

impl End {
    fn finish(&mut self) {
        self.finished = true;
    }
}

impl Drop for End {
    fn drop(&mut self) {
        let call = &mut self.seen.lock().unwrap()[self.index];
        let end = if self.finished { &mut call.finished } else { &mut call.dropped };
        *end = Some(self.born.elapsed().as_millis() as u64);
    }
}

/// A shared list to push to from a closure.
pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T> Log<T> {
    /// One handle to move into the closure, and one to read.
    pub fn pair() -> (Self, Self) {
        let log = Self(Arc::default());
        (log.clone(), log)
    }

    pub fn push(&self, item: T) {
        self.0.lock().unwrap().push(item);
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

pub type Streamed = UnsyncBoxBody<Bytes, Infallible>;

/// A body that waits `pause` milliseconds before each frame.
pub fn paced(
    pause: u64,
    frames: impl IntoIterator<Item = Frame<Bytes>, IntoIter: Send + 'static>,
) -> Streamed {
    let frames = stream::iter(frames).then(move |frame| async move {
        if pause > 0 {
            sleep(ms(pause)).await;
        }
        Ok(frame)
    });
    StreamBody::new(frames).boxed_unsync()
}

pub fn data(bytes: impl AsRef<[u8]>) -> Frame<Bytes> {
    Frame::data(Bytes::copy_from_slice(bytes.as_ref()))
}

pub async fn text(body: impl Body<Error: std::fmt::Debug>) -> String {
    String::from_utf8_lossy(&body.collect().await.unwrap().to_bytes()).into_owned()
}

/// tower's balancer, which chooses the same way in every run.
pub fn balance<S: Service<R, Error: Into<BoxError>>, R>(
    endpoints: impl Iterator<Item = S>,
) -> Balance<ServiceList<Vec<PendingRequests<S>>>, R> {
    let endpoints = endpoints.map(|it| PendingRequests::new(it, CompleteOnResponse::default()));
    let random = HasherRng::with_hasher(BuildHasherDefault::<DefaultHasher>::default());
    Balance::from_rng(ServiceList::new::<R>(Vec::from_iter(endpoints)), random)
}
