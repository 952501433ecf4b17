//! The manual's client stacks in outages that are drawn from seeds, beside a client with only a timeout.
//! `CLIENT_SEEDS=200..400` draws others.

use std::{
    hash::{BuildHasherDefault, DefaultHasher},
    io,
    ops::Range,
    time::Duration,
};

use http::{Request, Response};
use tokio::time::{Instant, sleep, sleep_until};
use tower::{
    Layer, Service, ServiceBuilder, ServiceExt,
    balance::p2c::Balance,
    buffer::Buffer,
    discover::ServiceList,
    load::{CompleteOnResponse, PendingRequests},
    service_fn,
    util::{BoxCloneSyncService, rng::HasherRng},
};
use tower_deadline::*;

type Client = BoxCloneSyncService<Request<String>, Response<()>, BoxError>;

const TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Refuses,
    Fails,
    Hangs,
}

#[derive(Clone, Debug)]
struct World {
    seed: u64,
    /// What each endpoint does during the outage. The times are in seconds.
    faults: Vec<Option<Fault>>,
    outage: Range<f64>,
    rate: f64,
    work: f64,
    allowed: f64,
    open_for: f64,
}

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn boxed<S, B>(service: S) -> Client
where
    S: Service<Request<String>, Response = Response<B>, Error = BoxError, Future: Send>,
    S: Clone + Send + Sync + 'static,
{
    BoxCloneSyncService::new(service.map_response(|it| it.map(drop)))
}

impl World {
    fn draw(seed: u64) -> Self {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut between = |low: f64, high: f64| low * (high / low).powf(random.f64());
        let (rate, work, allowed) =
            (between(1.0, 1000.0), between(0.002, 0.15), between(0.6, 10.0));
        // A busy client gets a short run, which keeps the test quick.
        let open_for = if rate < 30.0 { 5.0 } else { 1.0 };
        let start = between(0.2, 2.0) * open_for;
        let outage = start..start + between(0.1, 4.0) * open_for;
        let (endpoints, is_total) = (random.usize(1..=5), random.bool());
        let down = if is_total { endpoints } else { random.usize(1..=endpoints) };
        let fault = |index| {
            random.choice([Fault::Refuses, Fault::Fails, Fault::Hangs]).filter(|_| index < down)
        };
        Self {
            seed,
            faults: (0..endpoints).map(fault).collect(),
            outage,
            rate,
            work,
            allowed,
            open_for,
        }
    }

    /// Each endpoint under `layers`, and a balancer over them if there are several or it `is_balanced`.
    fn servers(&self, is_balanced: bool, layers: impl Fn(Endpoint) -> Client) -> Client {
        let (start, work) = (Instant::now(), seconds(self.work));
        let endpoint = |&fault: &Option<Fault>| {
            let outage = self.outage.clone();
            layers(BoxCloneSyncService::new(service_fn(move |_| {
                serve(fault.filter(|_| outage.contains(&start.elapsed().as_secs_f64())), work)
            })))
        };
        if self.faults.len() == 1 && !is_balanced {
            return endpoint(&self.faults[0]);
        }
        let loaded = |it| PendingRequests::new(endpoint(it), CompleteOnResponse::default());
        let endpoints =
            ServiceList::new::<Request<String>>(Vec::from_iter(self.faults.iter().map(loaded)));
        let random = HasherRng::with_hasher(BuildHasherDefault::<DefaultHasher>::default());
        boxed(Buffer::new(Balance::from_rng(endpoints, random), 1024))
    }

    fn client(&self, stack: &str) -> Client {
        let breaker = || CircuitBreakerLayer::http().open_for(seconds(self.open_for));
        let (retry, timed) =
            (RetryLayer::http(), (TimeoutLayer::new(TIMEOUT), SenderDeadlineLayer::new()));
        let plain = || self.servers(false, boxed).map_response(|it| it.map(|()| String::new()));
        match stack {
            "only a timeout" => boxed(ServiceBuilder::new().timeout(TIMEOUT).service(plain())),
            "retry" => boxed((retry, timed).layer(plain())),
            "breaker" => boxed((retry, breaker(), timed).layer(plain())),
            _ => {
                let each = |it| boxed((breaker().unready_when_open(true), &timed).layer(it));
                boxed(retry.initial_interval(seconds(0.005)).layer(self.servers(true, each)))
            }
        }
    }

    /// The percent that fail over the run, but for the time that recovery may take, and the percent after that.
    #[tokio::main(flavor = "current_thread", start_paused = true)]
    async fn failures(&self, stack: &str) -> [f64; 2] {
        fastrand::seed(self.seed);
        let (client, start, mut random) =
            (self.client(stack), Instant::now(), fastrand::Rng::with_seed(self.seed));
        let back = self.outage.end + 2.0 * self.open_for;
        let (mut at, mut calls) = (0.0, Vec::new());
        while at < back + self.open_for.max(5.0 / self.rate) / 2.0 {
            at -= (1.0 - random.f64()).ln() / self.rate;
            sleep_until(start + seconds(at)).await;
            let deadline = Deadline::after(seconds(self.allowed));
            let call = deadline.scope(client.clone().oneshot(Request::default()));
            calls.push((at, tokio::spawn(tokio::time::timeout_at(deadline.instant(), call))));
        }
        let mut counts = [[0.0; 2]; 2];
        for (at, call) in calls.into_iter().filter(|it| !(self.outage.end..back).contains(&it.0)) {
            let has_failed = !matches!(call.await.unwrap(), Ok(Ok(it)) if it.status() == 200);
            counts[..1 + usize::from(at >= back)]
                .iter_mut()
                .for_each(|it| it[usize::from(has_failed)] += 1.0);
        }
        counts.map(|[good, bad]| 100.0 * bad / (good + bad))
    }
}

type Endpoint = BoxCloneSyncService<Request<String>, Response<String>, BoxError>;

async fn serve(fault: Option<Fault>, work: Duration) -> Result<Response<String>, BoxError> {
    sleep(fault.map_or(work, |_| seconds(0.001))).await;
    match fault {
        None => Ok(Response::default()),
        Some(Fault::Refuses) => Err(io::Error::from(io::ErrorKind::ConnectionRefused).into()),
        Some(Fault::Fails) => Ok(Response::builder().status(503).body(String::new())?),
        Some(Fault::Hangs) => std::future::pending().await,
    }
}

#[test]
fn no_stack_makes_an_outage_worse_or_longer() {
    let seeds = std::env::var("CLIENT_SEEDS").unwrap_or("0..200".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let seeds = Vec::from_iter(first.parse().unwrap()..end.parse().unwrap());
    let harmed = std::thread::scope(|scope| {
        let parts = seeds.chunks(seeds.len().div_ceil(4)).map(|it| scope.spawn(|| harm(it)));
        Vec::from_iter(parts).into_iter().flat_map(|it| it.join().unwrap()).collect::<Vec<_>>()
    });
    assert!(harmed.is_empty(), "{}", harmed.join("\n"));
}

fn harm(seeds: &[u64]) -> Vec<String> {
    let mut harmed = Vec::new();
    for world in seeds.iter().copied().map(World::draw) {
        let [bare, _] = world.failures("only a timeout");
        // A breaker judges one endpoint.
        for stack in
            ["retry", "balanced"].into_iter().chain((world.faults.len() == 1).then_some("breaker"))
        {
            let [ours, afterwards] = world.failures(stack);
            if !(ours <= bare + 2.0 && afterwards <= 1.0) {
                harmed.push(format!(
                    "{stack}: {ours:.1} against {bare:.1}, then {afterwards:.1}, in {world:.2?}"
                ));
            }
        }
    }
    harmed
}
