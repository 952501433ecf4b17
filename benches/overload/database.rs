//! Real parts on the real clock: axum over loopback, a sqlx pool and PostgreSQL, from a cold start.

use axum::{Router, body::Body, routing::get, serve::ListenerExt};
use futures_util::FutureExt;
use http::{Request, StatusCode};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use sqlx::postgres::PgPoolOptions;
use support::Postgres;
use tokio::{net::TcpListener, runtime::Runtime};
use tower_deadline::{QueueLayer, ReceiverDeadlineLayer};

use crate::load::{Outcome, goodput, offer, seconds};

const CONNECTIONS: u32 = 20;
/// The seconds of a query, and of a request's timeout.
const QUERY: f64 = 0.05;
const TIMEOUT: f64 = 1.0;
const CAPACITY: f64 = CONNECTIONS as f64 / QUERY;
/// Each load in turn, as a multiple of the capacity and with its seconds.
const LOADS: [(f64, f64); 3] = [(0.7, 10.0), (2.0, 30.0), (0.7, 10.0)];

async fn run(port: u16, queue: Option<QueueLayer>) -> Vec<String> {
    let url = format!("postgres://postgres@127.0.0.1:{port}/postgres");
    let pool = PgPoolOptions::new().max_connections(CONNECTIONS).connect_lazy(&url).unwrap();
    let handler = async move || {
        let query = sqlx::query("SELECT pg_sleep($1)").bind(QUERY).execute(&pool);
        query.await.map_or(StatusCode::INTERNAL_SERVER_ERROR, |_| StatusCode::OK)
    };
    let app = Router::new().route("/", get(handler));
    let receiver = ReceiverDeadlineLayer::new().timeout(seconds(TIMEOUT));
    let app = match queue {
        Some(queue) => app.layer((receiver, queue)),
        None => app.layer(receiver),
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let listener = listener.tap_io(|socket| socket.set_nodelay(true).unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());

    let (client, mut cells) = (Client::builder(TokioExecutor::new()).build_http(), Vec::new());
    for (load, length) in LOADS {
        let outcomes = offer(1, load * CAPACITY, length, |_| {
            let request = Request::get(format!("http://{address}/")).body(Body::empty()).unwrap();
            (
                TIMEOUT,
                client.request(request).map(|it| it.is_ok_and(|it| it.status() == 200)).boxed(),
            )
        });
        cells.push(cell(&outcomes.await, load, length));
    }
    cells
}

fn cell(outcomes: &[Outcome], load: f64, length: f64) -> String {
    let mut times = Vec::from_iter(outcomes.iter().filter_map(|it| Some(it.answered? - it.sent)));
    times.sort_by(f64::total_cmp);
    let percent = match load < 1.0 {
        true => 100.0 * times.len() as f64 / outcomes.len() as f64,
        false => goodput(outcomes, 0.0..length, CAPACITY),
    };
    let [median, p99] =
        [50, 99].map(|it| 1000.0 * times.get(times.len() * it / 100).unwrap_or(&f64::NAN));
    format!("{percent:.1}%, {median:.0} / {p99:.0} ms")
}

pub fn report() {
    println!("\nGoodput, and the median / p99 of successes, with PostgreSQL at loads of {LOADS:?}");
    let server = Postgres::start(false);
    for (name, queue) in [("adaptive()", Some(QueueLayer::adaptive())), ("no queue", None)] {
        println!(
            "| {name} | {} |",
            Runtime::new().unwrap().block_on(run(server.port, queue)).join(" | ")
        );
    }
}
