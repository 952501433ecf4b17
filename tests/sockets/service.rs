//! The `service` example, with PostgreSQL.
#![cfg(unix)]

use axum::{Router, extract::Path, routing::get};
use serde_json::{Value, json};
use support::{Postgres, Process, example};

use crate::kit::*;

#[tokio::test]
async fn the_example_answers_in_json_accounts_for_expiries_and_drains() {
    let postgres = blocking(|| Postgres::start(false)).await;
    let database = format!("postgres://postgres@127.0.0.1:{}", postgres.port);
    let pool = sqlx::PgPool::connect(&database).await.unwrap();
    let items = "CREATE TABLE items AS SELECT id::bigint, 'pen'::text AS name FROM generate_series(0, 1000) id";
    sqlx::query(items).execute(&pool).await.unwrap();
    // An item's number is how many milliseconds its stock takes to find.
    let visits = Visits::default();
    let seen = visits.clone();
    let stock = async move |Path(id): Path<u64>| (seen.work(|_| id).await, "7").1;
    let stock = format!("http://{}", serve(Router::new().route("/{id}", get(stock))).await);
    let config = tempfile::NamedTempFile::new().unwrap();
    let roomy = include_str!("../../examples/service.toml")
        .replace("\"2s\"", "\"30s\"")
        .replace("500ms", "20s");
    std::fs::write(&config, roomy).unwrap();
    let path = config.path().to_owned();
    let (mut service, address) = blocking(move || {
        let flags = ["--database", &database, "--stock", &stock, "--config"];
        let mut service = Process::start(example("service").args(flags).arg(path));
        let address = service.line().strip_prefix("listening on ").unwrap().parse().unwrap();
        (service, address)
    })
    .await;
    let ask = async move |path: &str, allowed: &str| {
        let response = fetch(address, path, &[(OURS, allowed)]).await.unwrap();
        (response.status().as_u16(), serde_json::from_str::<Value>(response.body()).unwrap())
    };

    let pen = (200, json!({ "name": "pen", "stock": 7 }));
    assert_eq!(ask("/items/0", "20000").await, pen);
    assert_eq!(
        ask("/items/-1", "20000").await,
        (404, json!({ "status": 404, "error": "no such item" }))
    );
    let mut lock = pool.begin().await.unwrap();
    sqlx::query("LOCK items").execute(&mut *lock).await.unwrap();
    assert_eq!(
        ask("/items/0", "1000").await,
        (504, json!({ "status": 504, "error": "Deadline expired" }))
    );
    lock.rollback().await.unwrap();
    eventually(|| service.stderr().contains("ended in `db`")).await;
    assert_eq!(fetch(address, "/health", &[]).await.unwrap().body(), "ok");
    let metrics = fetch(address, "/metrics", &[]).await.unwrap().into_body();
    assert!(
        metrics.contains("cancelled_total{layer=\"receiver\",route=\"/items/{id}\"} 1\n"),
        "{metrics}"
    );

    let slow = tokio::spawn(async move { ask("/items/1000", "20000").await });
    eventually(|| visits.all().len() == 2).await;
    service.signal("TERM");
    assert_eq!(slow.await.unwrap(), pen);
    assert!(blocking(move || service.wait(ms(20_000))).await.unwrap().success());
}
