//! The least that a case has to do when nothing goes wrong. There are no slow paths, errors or options.

use std::{
    cell::Cell,
    convert::Infallible,
    hint::black_box,
    mem,
    pin::Pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::AcqRel},
    },
    task::{Context, Poll},
    time::Duration,
};

use futures_util::FutureExt;
use http::{Request, StatusCode, header::CONTENT_TYPE};
use pin_project_lite::pin_project;
use tokio::{
    sync::{Semaphore, oneshot},
    time::{Instant, Sleep, sleep, sleep_until},
};
use tower::{Layer, Service, ServiceExt, layer::layer_fn, service_fn};
use tower_deadline::Deadline;

use crate::harness::{Inner, LIMIT, PendingOnce};

thread_local!(static CURRENT: Cell<Option<Instant>> = const { Cell::new(None) });

/// Finds a request's deadline, shows it to the work, and keeps a timer while that waits. It counts a slot too.
#[derive(Clone)]
pub struct Floor<S> {
    inner: S,
    cap: Option<Duration>,
    slots: Option<Arc<AtomicUsize>>,
}

impl<S> Floor<S> {
    pub fn new(inner: S) -> Self {
        Self { inner, cap: None, slots: None }
    }

    /// With a timeout, and for a server the caller's header.
    pub fn capped(self) -> Self {
        Self { cap: Some(LIMIT), ..self }
    }

    pub fn with_slots(self) -> Self {
        Self { slots: Some(Arc::default()), ..self }
    }
}

struct Slot(Arc<AtomicUsize>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.fetch_sub(1, AcqRel);
    }
}

pin_project! {
    pub struct Running<F> {
        #[pin]
        work: F,
        deadline: Option<Instant>,
        timer: Option<Pin<Box<Sleep>>>,
        slot: Option<Slot>,
    }
}

fn under<T>(deadline: Option<Instant>, work: impl FnOnce() -> T) -> T {
    let (outer, output) = (CURRENT.replace(deadline), work());
    CURRENT.set(outer);
    output
}

fn stated<B>(request: &Request<B>) -> Option<Duration> {
    let (_, value) = request.headers().iter().find(|it| it.0.as_str().contains("timeout"))?;
    Some(Duration::from_millis(value.to_str().ok()?.trim_end_matches('m').parse().ok()?))
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for Floor<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = Running<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let (now, carried) = (Instant::now(), request.extensions().get().copied());
        let own = self.cap.map(|cap| now + stated(&request).map_or(cap, |it| it.min(cap)));
        let deadline =
            [CURRENT.get(), carried.map(Deadline::instant), own].into_iter().flatten().min();
        assert!(deadline.is_none_or(|it| it > now));
        if let Some(own) = own.map(Deadline::at) {
            *request.extensions_mut().get_or_insert(own) = own;
        }
        let slot = self.slots.clone().inspect(|it| _ = it.fetch_add(1, AcqRel)).map(Slot);
        Running { work: under(deadline, || self.inner.call(request)), deadline, timer: None, slot }
    }
}

impl<F: Future> Future for Running<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        assert!(this.timer.is_some() || this.deadline.is_none_or(|it| it > Instant::now()));
        let output = under(*this.deadline, || this.work.poll(cx));
        if let (Poll::Pending, Some(deadline)) = (&output, *this.deadline) {
            let timer = this.timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
            assert!(timer.as_mut().poll(cx).is_pending());
        }
        output
    }
}

/// A receiver and a queue in one.
pub fn server<S>() -> impl Layer<S, Service = Floor<S>> + Clone {
    layer_fn(|inner| Floor::new(inner).capped().with_slots())
}

/// A service that can be cloned and spawned.
pub trait Plain<Req>:
    Service<Req, Future: Send, Response: Send, Error: std::fmt::Debug + Send> + Clone + Send + 'static
{
}

impl<S, Req> Plain<Req> for S where
    S: Service<Req, Future: Send, Response: Send, Error: std::fmt::Debug + Send>
        + Clone
        + Send
        + 'static
{
}

/// Keeps a copy of each request until it is answered, as a retry has to.
pub fn copying<Req: Clone + Send + 'static>() -> impl Plain<Req> {
    service_fn(|request: Req| {
        let copy = request.clone();
        Inner.call(request).inspect(move |_| drop(black_box(copy)))
    })
}

/// Has requests wait in order for one of so many slots.
pub fn waiting<Req: Send + 'static>(slots: usize) -> impl Plain<Req> {
    let slots: &Semaphore = Box::leak(Box::new(Semaphore::new(slots)));
    service_fn(move |request: Req| async move {
        let _slot = slots.acquire().await.unwrap();
        Inner.oneshot(request).await
    })
}

/// Sends each batch from a task, once it has `size` items or is as old as `flush`.
pub fn batching<Req: Send + 'static>(
    (size, flush): (usize, Duration),
    answer: fn(&Req) -> usize,
) -> impl Plain<Req> {
    type Items<Req> = Vec<(Req, oneshot::Sender<usize>)>;
    let filling = Arc::new(Mutex::new(Items::new()));
    let send = move |items: Items<Req>| async move {
        let _ = PendingOnce::default().await;
        items.into_iter().for_each(|(request, caller)| _ = caller.send(answer(&request)));
    };
    let late = Arc::downgrade(&filling);
    tokio::spawn(async move {
        while let Some(items) = late.upgrade().map(|it| mem::take(&mut *it.lock().unwrap())) {
            send(items).await;
            sleep(flush).await;
        }
    });
    service_fn(move |request: Req| {
        let ((caller, result), mut items) = (oneshot::channel(), filling.lock().unwrap());
        items.push((request, caller));
        if items.len() == size {
            tokio::spawn(send(mem::replace(&mut *items, Vec::with_capacity(size))));
        }
        result
    })
}

/// Looks at the request's deadline, and answers with a status and a reason.
pub async fn refuse(
    request: axum::extract::Request,
) -> Result<axum::response::Response, Infallible> {
    black_box((Instant::now(), stated(&request)));
    let response = http::Response::builder().status(StatusCode::SERVICE_UNAVAILABLE);
    let plain = const { http::HeaderValue::from_static("text/plain") };
    Ok(response.header(CONTENT_TYPE, plain).body("full".into()).unwrap())
}

/// Tells a gRPC server the time left, and copies the head as a retry has to. It keeps no body.
pub fn send<B>(mut request: Request<B>) -> Request<B> {
    black_box((request.uri().clone(), request.headers().clone(), request.extensions().clone()));
    let left = CURRENT.get().unwrap() - Instant::now();
    request
        .headers_mut()
        .insert("grpc-timeout", format!("{}m", left.as_millis()).try_into().unwrap());
    request
}
