//! Eight slots behind each kind of queue.

use fastrand::Rng;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Service, ServiceBuilder, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::{Deadline, QueueLayer, WithDeadline};

use crate::load::{Outcome, Work, goodput, offer, paused, seconds};

pub const SLOTS: usize = 8;
/// The mean work in seconds, long enough for the clock's 1 ms tick not to matter.
const MEAN: f64 = 0.1;
const CAPACITY: f64 = SLOTS as f64 / MEAN;
const DEADLINE: f64 = 10.0 * MEAN;
const LENGTH: f64 = 600.0;

#[derive(Clone, Copy)]
pub enum Stack {
    Ours,
    Buffered,
    Shedding,
}

impl Stack {
    pub const ALL: [Self; 3] = [Self::Ours, Self::Buffered, Self::Shedding];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ours => "QueueLayer::new(8, 1000)",
            Self::Buffered => "tower: timeout + buffer(1000) + limit",
            Self::Shedding => "tower: load shed + limit",
        }
    }

    /// tower's timeout is one for all requests, so it is given the `longest` deadline.
    pub fn around<S, Req>(
        self,
        longest: f64,
        inner: S,
    ) -> BoxCloneSyncService<Req, S::Response, BoxError>
    where
        S: Service<Req, Error: Into<BoxError> + Send + Sync, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
        Req: tower_deadline::HasDeadline + Send + 'static,
    {
        let stack = ServiceBuilder::new();
        match self {
            Self::Ours => {
                BoxCloneSyncService::new(stack.layer(QueueLayer::new(SLOTS, 1000)).service(inner))
            }
            Self::Buffered => BoxCloneSyncService::new(
                stack
                    .timeout(seconds(longest))
                    .buffer(1000)
                    .concurrency_limit(SLOTS)
                    .service(inner),
            ),
            Self::Shedding => {
                BoxCloneSyncService::new(stack.load_shed().concurrency_limit(SLOTS).service(inner))
            }
        }
    }
}

struct Scenario {
    seed: u64,
    load: f64,
    length: f64,
    work: Work,
    /// A request's mean work and deadline, in seconds.
    request: fn(&mut Rng) -> (f64, f64),
    /// How many times slower than usual work is that starts at this time.
    slowness: fn(f64) -> f64,
}

impl Scenario {
    fn new(load: f64, work: Work) -> Self {
        Self {
            seed: 1,
            load,
            length: LENGTH,
            work,
            request: |_| (MEAN, DEADLINE),
            slowness: |_| 1.0,
        }
    }

    fn run(&self, stack: Stack) -> Vec<Outcome> {
        let Self { seed, load, length, work, request, slowness } = *self;
        let mut sample = Rng::with_seed(0);
        let longest = (0..100).map(|_| request(&mut sample).1).fold(0.0, f64::max);
        paused(async {
            let start = Instant::now();
            let worker = service_fn(move |job: WithDeadline<f64>| {
                let millis = (*job * slowness(start.elapsed().as_secs_f64()) * 1000.0).round();
                sleep(std::time::Duration::from_millis(millis as u64)).map(Ok::<_, BoxError>)
            });
            let service = stack.around(longest, worker);
            let call = |random: &mut Rng| {
                let (mean, allowed) = request(random);
                let job = WithDeadline::new(mean * work.draw(random))
                    .until(Deadline::after(seconds(allowed)));
                (allowed, service.clone().oneshot(job).map(|result| result.is_ok()).boxed())
            };
            offer(seed, load * CAPACITY, length, call).await
        })
    }

    fn goodput(&self, stack: Stack) -> f64 {
        goodput(&self.run(stack), 0.0..self.length, CAPACITY)
    }
}

fn steady_goodput(stack: Stack, load: f64, work: Work) -> f64 {
    Scenario::new(load, work).goodput(stack)
}

fn row(label: &str, cells: impl IntoIterator<Item = [f64; 2]>) {
    let cells = cells
        .into_iter()
        .map(|[constant, log_normal]| format!("{constant:5.1} / {log_normal:5.1}"));
    println!("| {label:<44} | {} |", cells.collect::<Vec<_>>().join(" | "));
}

pub fn steady() {
    println!("Goodput in percent, for constant / log-normal work, at 0.9x, 1.2x, 2x and 10x load");
    for stack in Stack::ALL {
        row(
            stack.name(),
            [0.9, 1.2, 2.0, 10.0]
                .map(|load| Work::BOTH.map(|work| steady_goodput(stack, load, work))),
        );
    }
}

pub fn uneven() {
    println!("\nUneven load: {}", Stack::ALL.map(Stack::name).join(" | "));
    let compare = |label, measure: &dyn Fn(Stack, Work) -> f64| {
        row(label, Stack::ALL.map(|stack| Work::BOTH.map(|work| measure(stack, work))));
    };
    compare("2x, deadlines of 3, 10 and 50 means", &|stack, work| {
        let request = |random: &mut Rng| (MEAN, MEAN * [3.0, 10.0, 50.0][random.usize(..3)]);
        Scenario { request, ..Scenario::new(2.0, work) }.goodput(stack)
    });

    // One deadline's worth of answers is a small sample, so it is averaged over many runs.
    let fifth_deadline_after = |change: f64, capacity: f64, stack, work| {
        let slowness = |at| if (20.0..40.0).contains(&at) { 3.0 } else { 1.0 };
        let run = |seed| {
            Scenario { seed, length: change + 6.0, slowness, ..Scenario::new(2.0, work) }.run(stack)
        };
        let period = || change + 4.0 * DEADLINE..change + 5.0 * DEADLINE;
        (0..100).map(|seed| goodput(&run(seed), period(), capacity)).sum::<f64>() / 100.0
    };
    compare("2x, fifth second after a 3x slowdown", &|stack, work| {
        fifth_deadline_after(20.0, CAPACITY / 3.0, stack, work)
    });
    compare("2x, fifth second after the recovery", &|stack, work| {
        fifth_deadline_after(40.0, CAPACITY, stack, work)
    });

    fn route(random: &mut Rng) -> f64 {
        if random.bool() { 0.1 * MEAN } else { 1.9 * MEAN }
    }
    compare("0.7x, fast and slow route, one deadline", &|stack, work| {
        Scenario { request: |random| (route(random), DEADLINE), ..Scenario::new(0.7, work) }
            .goodput(stack)
    });
    compare("0.7x, fast and slow route, 10 means each", &|stack, work| {
        let request = |random: &mut Rng| {
            let mean = route(random);
            (mean, 10.0 * mean)
        };
        Scenario { request, ..Scenario::new(0.7, work) }.goodput(stack)
    });
}
