//! One run of open-loop load against a model backend, behind some limit.

use std::sync::Arc;

use fastrand::Rng;
use futures_util::FutureExt;
use http::{Request, Response};
use tokio::time::Instant;
use tower::{BoxError, Layer, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::{Deadline, HasDeadline, Priority, SenderDeadlineLayer};

use crate::{
    backend::{Backend, Model},
    load::{log_normal, offer, paused, seconds},
};

pub type Boxed = BoxCloneSyncService<Request<()>, Response<()>, BoxError>;

/// One kind of request. Times are in seconds.
#[derive(Clone, Copy)]
pub struct Kind {
    /// Its share of the requests.
    pub share: f64,
    pub work: f64,
    pub allowed: f64,
    pub priority: Priority,
}

impl Kind {
    pub fn new(share: f64, work: f64, allowed: f64) -> Self {
        Self { share, work, allowed, priority: Priority::Normal }
    }
}

/// A request's extension.
#[derive(Clone, Copy)]
pub struct Job {
    pub kind: usize,
    work: f64,
}

#[derive(Clone)]
pub struct Scenario {
    pub model: Model,
    /// In the first half of the run, and in the second.
    pub cores: [f64; 2],
    /// How many times longer work takes in the second half.
    pub slowdown: f64,
    /// The offered work, as a multiple of what the first half's cores can do.
    pub load: f64,
    pub kinds: Vec<Kind>,
    pub sigma: f64,
    /// If not, callers still give up when their time is over.
    pub sends_deadline: bool,
    pub length: f64,
    pub seed: u64,
}

pub const WORK: f64 = 0.04;

impl Default for Scenario {
    fn default() -> Self {
        Self {
            model: Model::Shared { thrashing: 0.0, stops_abandoned: true },
            cores: [8.0; 2],
            slowdown: 1.0,
            load: 2.0,
            kinds: vec![Kind::new(1.0, WORK, 10.0 * WORK)],
            sigma: 0.5,
            sends_deadline: true,
            length: 120.0,
            seed: 1,
        }
    }
}

/// All in percent, except the median.
pub struct Figures {
    /// Work that was delivered in time, of the most possible.
    pub goodput: f64,
    /// The median time of a success, in mean works.
    pub median: f64,
    /// The requests of each kind that were answered.
    pub answered: Vec<f64>,
    /// The backend's calls that it refused.
    pub refused: f64,
}

impl Scenario {
    pub fn run(&self, limit: impl FnOnce(Boxed) -> Boxed) -> Figures {
        paused(self.run_paused(limit))
    }

    async fn run_paused(&self, limit: impl FnOnce(Boxed) -> Boxed) -> Figures {
        let (cores, half, start) = (self.cores, self.length / 2.0, Instant::now());
        let backend = Backend::start(self.model, move |at| cores[usize::from(at >= half)]);
        let service = limit(client(backend.clone(), matches!(self.model, Model::Refusing)));

        let mean: f64 = self.kinds.iter().map(|kind| kind.share * kind.work).sum();
        let mut jobs = Vec::new();
        let call = |random: &mut Rng| {
            let mut pick = random.f64();
            let kind = self.kinds.iter().position(|kind| {
                pick -= kind.share;
                pick < 0.0
            });
            let kind = kind.unwrap_or_default();
            let Kind { work, allowed, priority, .. } = self.kinds[kind];
            let slowdown = if start.elapsed().as_secs_f64() < half { 1.0 } else { self.slowdown };
            let job = Job { kind, work: work * slowdown * log_normal(self.sigma, random) };
            jobs.push(job);
            let mut request = Request::builder().extension(job).body(()).unwrap();
            request.set_deadline(self.sends_deadline.then(|| Deadline::after(seconds(allowed))));
            let response = priority.scope(service.clone().oneshot(request));
            (allowed, response.map(|result| result.is_ok_and(|it| it.status() == 200)).boxed())
        };
        let outcomes = offer(self.seed, self.load * cores[0] / mean, self.length, call).await;

        // What is answered after the end had more time than the most possible is reckoned for.
        let runs = || jobs.iter().zip(&outcomes);
        let in_run =
            |at: Option<f64>| at.is_some_and(|at| at <= self.length || self.is_within_capacity());
        let delivered: f64 =
            runs().filter(|(_, it)| in_run(it.answered)).map(|(job, _)| job.work).sum();
        let offered: f64 = jobs.iter().map(|job| job.work).sum();
        let possible =
            if self.is_within_capacity() { offered } else { (cores[0] + cores[1]) * half };
        let mut times: Vec<_> =
            outcomes.iter().filter_map(|it| Some(it.answered? - it.sent)).collect();
        times.sort_by(f64::total_cmp);
        let answered = |kind| {
            let of_kind = || runs().filter(|(job, _)| job.kind == kind);
            100.0 * of_kind().filter(|(_, it)| it.answered.is_some()).count() as f64
                / of_kind().count() as f64
        };
        let (calls, refused) = *backend.calls.lock().unwrap();
        Figures {
            goodput: 100.0 * delivered / possible,
            median: times.get(times.len() / 2).map_or(f64::NAN, |time| time / mean),
            answered: (0..self.kinds.len()).map(answered).collect(),
            refused: 100.0 * refused as f64 / calls as f64,
        }
    }

    fn is_within_capacity(&self) -> bool {
        self.load < 1.0 || matches!(self.model, Model::Unlimited)
    }
}

/// A client that gets statuses has a sender, through which a queue sees them.
fn client(backend: Arc<Backend>, has_sender: bool) -> Boxed {
    let call = service_fn(move |request: Request<()>| {
        let (backend, work) = (backend.clone(), request.extensions().get::<Job>().unwrap().work);
        async move {
            Ok::<_, BoxError>(
                Response::builder().status(backend.call(work).await).body(String::new())?,
            )
        }
    });
    match has_sender {
        true => Boxed::new(SenderDeadlineLayer::new().layer(call).map_response(|it| it.map(drop))),
        false => Boxed::new(call.map_response(|it| it.map(drop))),
    }
}
