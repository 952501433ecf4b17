//! Running two contenders in turn, and what they all share: the request and the inner service.

use std::{
    convert::Infallible,
    hint::black_box,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use criterion::{Criterion, SamplingMode};
use http_body_util::Empty;
use tokio::{
    runtime::{Builder, Runtime},
    time::Instant,
};
use tower::{Service, ServiceExt};
use tower_deadline::Deadline;

pub const LIMIT: Duration = Duration::from_secs(5);
const SAMPLES: usize = 60;
/// The requests from each task in one of criterion's iterations.
const ROUND: u64 = 64;

pub type Request = http::Request<Empty<Bytes>>;
pub type Response = http::Response<()>;

/// A request whose deadline is later than `LIMIT`, so that the outer timeout has work to do.
pub fn request() -> Request {
    let mut request = Request::default();
    request.extensions_mut().insert(Deadline::after(2 * LIMIT));
    request
}

/// An inner service that is pending once.
#[derive(Clone, Copy, Debug)]
pub struct Inner;

#[derive(Default)]
pub struct PendingOnce(bool);

impl<Req> Service<Req> for Inner {
    type Response = Response;
    type Error = Infallible;
    type Future = PendingOnce;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Req) -> PendingOnce {
        black_box(request);
        PendingOnce(false)
    }
}

impl Future for PendingOnce {
    type Output = Result<Response, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if std::mem::replace(&mut self.0, true) {
            return Poll::Ready(Ok(Response::default()));
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

/// With no workers, it is the single-threaded runtime.
pub fn runtime(workers: usize) -> Runtime {
    match workers {
        0 => Builder::new_current_thread().enable_all().build(),
        _ => Builder::new_multi_thread().worker_threads(workers).enable_all().build(),
    }
    .unwrap()
}

/// Runs for so many rounds, and gives the time that it took and the number of requests.
pub type Contender<'a> = Box<dyn FnMut(u64) -> (Duration, u64) + 'a>;

/// `tasks` tasks, each sending requests one after another through its clone of the service.
pub fn contender<'a, S, Req: Send + 'static>(
    runtime: &'a Runtime,
    tasks: u64,
    request: fn() -> Req,
    build: impl FnOnce() -> S,
) -> Contender<'a>
where
    S: Service<Req, Future: Send, Response: Send, Error: std::fmt::Debug + Send>
        + Clone
        + Send
        + 'static,
{
    let service = runtime.block_on(async { build() });
    Box::new(move |rounds| {
        // The clock stops when the first task is done, so that it never runs with fewer than all.
        let (start, end) = (Instant::now(), Arc::new(OnceLock::new()));
        let task = |mut service: S, end: Arc<OnceLock<Instant>>| async move {
            let mut done = 0;
            while done < rounds * ROUND && end.get().is_none() {
                black_box(service.ready().await.unwrap().call(request()).await.unwrap());
                done += u64::from(end.get().is_none());
            }
            end.get_or_init(Instant::now);
            done
        };
        let tasks: Vec<_> =
            (0..tasks).map(|_| runtime.spawn(task(service.clone(), end.clone()))).collect();
        let done = tasks.into_iter().map(|task| runtime.block_on(task).unwrap()).sum();
        (*end.get().unwrap() - start, done)
    })
}

pub struct Harness {
    criterion: Criterion,
    results: Vec<(&'static str, f64, f64)>,
}

impl Harness {
    pub fn new() -> Self {
        let criterion =
            Criterion::default().sample_size(SAMPLES).warm_up_time(Duration::from_millis(300));
        Self {
            criterion: criterion
                .measurement_time(Duration::from_secs(2))
                .nresamples(1001)
                .configure_from_args(),
            results: Vec::new(),
        }
    }

    /// Whether the filter on the command line, if there is one, is part of `name`.
    pub fn wants(&self, name: &str) -> bool {
        std::env::args()
            .nth(1)
            .is_none_or(|filter| filter.starts_with('-') || name.contains(&filter))
    }

    /// The peer runs right after each of criterion's samples of ours, so that both meet the same
    /// noise.
    pub fn compare(
        &mut self,
        name: &'static str,
        mut ours: Contender<'_>,
        mut peer: Contender<'_>,
    ) {
        let mut samples = Vec::new();
        let mut group = self.criterion.benchmark_group(name);
        group.sampling_mode(SamplingMode::Flat).bench_function("ours", |bencher| {
            bencher.iter_custom(|rounds| {
                let (ours, peer) = (ours(rounds), peer(rounds));
                let each = |(took, requests): (Duration, u64)| took.as_secs_f64() / requests as f64;
                samples.push((each(ours), each(peer)));
                ours.0
            });
        });
        group.finish();
        // The samples before these were the warm-up.
        if let Some(measured) = samples.rchunks(SAMPLES).next() {
            let (ours, peer) = measured.iter().copied().unzip();
            self.results.push((name, median(ours), median(peer)));
        }
    }

    pub fn report(self) {
        println!("\n{:<20} {:>10} {:>10}", "median ns/request", "ours", "peer");
        for (name, ours, peer) in &self.results {
            println!("{name:<20} {:>10.0} {:>10.0}", ours * 1e9, peer * 1e9);
        }
        println!();
        for (name, ours, peer) in &self.results {
            println!("ratio {name} {:.3}", ours / peer);
        }
    }
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
