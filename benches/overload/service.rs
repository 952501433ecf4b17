//! A model of a whole service behind an axum router, which is given the same traffic with a queue and
//! without one. Times are in seconds.

use std::{future::pending, ops::Range, sync::Arc};

use axum::{Extension, Router, body::Body, routing::get};
use fastrand::Rng;
use http::{Request, StatusCode};
use tokio::time::{Instant, sleep, sleep_until};
use tower::ServiceExt;
use tower_deadline::{Priority, QueueLayer, ReceiverDeadlineLayer, RouteSettings};

use crate::{
    backend::{Backend, Model},
    load::{log_normal, paused, seconds},
};

#[derive(Clone, Debug)]
pub struct Route {
    /// Requests a second, which arrive at random.
    pub rate: f64,
    /// The mean work of a request, which is log-normal.
    pub work: f64,
    pub sigma: f64,
    pub timeout: f64,
    pub priority: Priority,
    /// An index into the service's backends. With none, the work is a wait with no limit on capacity.
    pub backend: Option<usize>,
    pub events: Vec<(Range<f64>, Event)>,
}

/// What happens to a route for a while.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// So many times the traffic.
    Step(f64),
    /// So many requests at once, at the start.
    Burst(usize),
    /// This share of the requests is never answered.
    Hang(f64),
    /// This share is answered with 503.
    Refusals(f64),
    /// Work takes so many times as long.
    Slowdown(f64),
    /// The same, reached little by little.
    Ramp(f64),
    /// This share is served from a cache in 1 ms.
    Hits(f64),
}

impl Route {
    pub fn new(rate: f64, work: f64, timeout: f64) -> Self {
        let (priority, events) = (Priority::Normal, Vec::new());
        Self { rate, work, sigma: 0.5, timeout, priority, backend: None, events }
    }

    pub fn on(self, backend: usize) -> Self {
        Self { backend: Some(backend), ..self }
    }

    pub fn with(mut self, period: Range<f64>, event: Event) -> Self {
        self.events.push((period, event));
        self
    }

    fn job(&self, at: f64, random: &mut Rng) -> Job {
        let mut work = self.work * log_normal(self.sigma, random);
        for (period, event) in self.events.iter().filter(|(period, _)| period.contains(&at)) {
            let progress = (at - period.start) / (period.end - period.start);
            match *event {
                Event::Hang(share) if random.f64() < share => return Job::Hang,
                Event::Refusals(share) if random.f64() < share => return Job::Refuse,
                Event::Hits(share) if random.f64() < share => return Job::Hit,
                Event::Slowdown(factor) => work *= factor,
                Event::Ramp(factor) => work *= 1.0 + (factor - 1.0) * progress,
                _ => {}
            }
        }
        Job::Work(work)
    }

    fn arrivals(&self, length: f64, random: &mut Rng) -> Vec<f64> {
        let mut all = Vec::new();
        let mut poisson = |rate: f64, period: Range<f64>, all: &mut Vec<f64>| {
            let next = |at: &f64| Some(at - (1.0 - random.f64()).ln() / rate);
            let times = std::iter::successors(Some(period.start), next).skip(1);
            all.extend(times.take_while(|at| *at < period.end.min(length)));
        };
        poisson(self.rate, 0.0..length, &mut all);
        for (period, event) in &self.events {
            match *event {
                Event::Step(factor) => {
                    poisson(self.rate * (factor - 1.0), period.clone(), &mut all)
                }
                Event::Burst(count) => all.extend(vec![period.start; count]),
                _ => {}
            }
        }
        all
    }
}

#[derive(Clone, Copy)]
enum Job {
    Work(f64),
    Hang,
    Refuse,
    Hit,
}

#[derive(Clone, Debug)]
pub struct Service {
    pub routes: Vec<Route>,
    /// Each with its cores. All replicas share them.
    pub backends: Vec<(Model, f64)>,
    /// Each has its own router and queue, and gets requests at random.
    pub replicas: usize,
    pub length: f64,
    pub seed: u64,
}

/// What became of one request.
#[derive(Clone, Copy, Debug)]
pub struct Fate {
    pub sent: f64,
    pub work: f64,
    /// `None` if it failed.
    pub took: Option<f64>,
}

impl Service {
    pub fn new(length: f64, routes: impl Into<Vec<Route>>) -> Self {
        Self { routes: routes.into(), backends: Vec::new(), replicas: 1, length, seed: 1 }
    }

    pub fn sharing(mut self, model: Model, cores: f64) -> Self {
        self.backends.push((model, cores));
        self
    }

    /// About how many requests a run has.
    pub fn requests(&self) -> f64 {
        self.length * self.routes.iter().map(|route| route.rate).sum::<f64>()
    }

    /// The fates of each route's requests, under a receiver and the queue if there is one.
    pub fn run(&self, queue: Option<fn() -> QueueLayer>) -> Vec<Vec<Fate>> {
        let (mut random, mut requests) = (Rng::with_seed(self.seed), Vec::new());
        for (index, route) in self.routes.iter().enumerate() {
            for at in route.arrivals(self.length, &mut random) {
                requests.push((
                    at,
                    index,
                    random.usize(..self.replicas),
                    route.job(at, &mut random),
                ));
            }
        }
        requests.sort_by(|a, b| a.0.total_cmp(&b.0));
        paused(async {
            let start_backend = |&(model, cores)| Backend::start(model, move |_| cores);
            let backends = Vec::from_iter(self.backends.iter().map(start_backend));
            let routers = Vec::from_iter((0..self.replicas).map(|_| self.router(&backends, queue)));
            let (start, mut calls) = (Instant::now(), Vec::new());
            for (sent, route, replica, job) in requests {
                if start.elapsed() < seconds(sent) {
                    sleep_until(start + seconds(sent)).await;
                }
                let request = Request::get(format!("/{route}")).extension(job).body(Body::empty());
                let (began, call) =
                    (Instant::now(), routers[replica].clone().oneshot(request.unwrap()));
                let work = if let Job::Work(work) = job { work } else { 0.0 };
                let fate = async move {
                    let is_ok = call.await.unwrap().status() == 200;
                    Fate { sent, work, took: is_ok.then(|| began.elapsed().as_secs_f64()) }
                };
                calls.push((route, tokio::spawn(fate)));
            }
            let mut fates = vec![Vec::new(); self.routes.len()];
            for (route, call) in calls {
                fates[route].push(call.await.unwrap());
            }
            fates
        })
    }

    fn router(&self, backends: &[Arc<Backend>], queue: Option<fn() -> QueueLayer>) -> Router {
        let (mut router, mut receiver) = (Router::new(), ReceiverDeadlineLayer::new());
        for (index, route) in self.routes.iter().enumerate() {
            let (path, backend) =
                (format!("/{index}"), route.backend.map(|it| backends[it].clone()));
            let settings = RouteSettings::new().timeout(seconds(route.timeout));
            receiver = receiver.route(&path, settings.priority(route.priority));
            router = router.route(&path, get(move |Extension(job)| handle(job, backend)));
        }
        match queue {
            Some(queue) => router.layer((receiver, queue())),
            None => router.layer(receiver),
        }
        .with_state(())
    }

    /// The work that was delivered in time and before the end, in percent of what the backends can do.
    pub fn goodput(&self, fates: &[Vec<Fate>]) -> f64 {
        let in_run = |fate: &&Fate| fate.took.is_some_and(|took| fate.sent + took <= self.length);
        let delivered: f64 = fates.iter().flatten().filter(in_run).map(|fate| fate.work).sum();
        100.0 * delivered / (self.length * self.backends.iter().map(|it| it.1).sum::<f64>())
    }
}

async fn handle(job: Job, backend: Option<Arc<Backend>>) -> StatusCode {
    match (job, backend) {
        (Job::Work(work), Some(backend)) => return backend.call(work).await,
        (Job::Work(work), None) => sleep(seconds(work)).await,
        (Job::Hit, _) => sleep(seconds(0.001)).await,
        (Job::Hang, _) => pending().await,
        (Job::Refuse, _) => return StatusCode::SERVICE_UNAVAILABLE,
    }
    StatusCode::OK
}

/// In percent.
pub fn succeeded(fates: &[Fate]) -> f64 {
    100.0 * fates.iter().filter(|it| it.took.is_some()).count() as f64 / fates.len() as f64
}

/// Of the successes.
pub fn p99(fates: &[Fate]) -> f64 {
    let mut times = Vec::from_iter(fates.iter().filter_map(|it| it.took));
    times.sort_by(f64::total_cmp);
    times.get(times.len() * 99 / 100).copied().unwrap_or(f64::NAN)
}

/// One route with the queue, beside the same route without.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    /// The percent that succeed without the queue, and the points fewer that do with it.
    pub bare: f64,
    pub lost: f64,
    /// The ratio of the p99s.
    pub slower: f64,
}

impl Comparison {
    pub fn new(bare: &[Fate], queued: &[Fate]) -> Self {
        let lost = succeeded(bare) - succeeded(queued);
        Self { bare: succeeded(bare), lost, slower: p99(queued) / p99(bare) }
    }

    /// Whether the route succeeds without the queue.
    pub fn is_sound(&self) -> bool {
        self.bare >= 99.0
    }

    pub fn is_harmed(&self) -> bool {
        self.lost > 1.0 || self.slower > 1.25
    }
}

/// Each route of `service` under an adaptive queue beside none, and the goodput under it and without.
pub fn compare(service: &Service) -> (Vec<Comparison>, [f64; 2]) {
    let (bare, queued) = (service.run(None), service.run(Some(QueueLayer::adaptive)));
    let routes = bare.iter().zip(&queued).map(|(bare, queued)| Comparison::new(bare, queued));
    (routes.collect(), [&queued, &bare].map(|fates| service.goodput(fates)))
}
