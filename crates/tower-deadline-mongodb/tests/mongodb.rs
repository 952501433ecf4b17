//! Against MongoDB.

use std::{
    process::Command,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use mongodb::{
    Client,
    bson::{Bson, Document, doc},
    error::ErrorKind as DriverKind,
    event::{EventHandler, command::CommandEvent},
    options::{ClientOptions, FindOneOptions, FindOptions},
};
use support::{Process, Telemetry, conda_package, free_port, wait_for_port};
use tokio::time::{Instant, sleep};
use tower_deadline::{Deadline, ErrorKind};
use tower_deadline_mongodb::{DeadlineCollection, Error};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn after(millis: u64) -> Deadline {
    Deadline::after(ms(millis))
}

struct Server {
    client: Client,
    orders: DeadlineCollection<Document>,
    /// What command monitoring saw being sent.
    commands: Arc<Mutex<Vec<Document>>>,
    _process: Process,
    _folder: tempfile::TempDir,
}

impl Server {
    async fn start() -> Self {
        let mut command = Command::new(conda_package("mongodb", 8).join("bin/mongod"));
        let (port, folder) = (free_port(), tempfile::TempDir::new().unwrap());
        command
            .current_dir(&folder)
            .args(["--bind_ip", "127.0.0.1", "--port", &port.to_string(), "--nounixsocket"])
            .args(["--dbpath", ".", "--logpath", "log", "--setParameter", "enableTestCommands=1"]);
        let mut process = Process::start(&mut command);
        wait_for_port(&mut process, port);

        let commands = Arc::new(Mutex::new(Vec::new()));
        let seen = commands.clone();
        let mut options =
            ClientOptions::parse(format!("mongodb://127.0.0.1:{port}/?directConnection=true"))
                .await
                .unwrap();
        options.command_event_handler = Some(EventHandler::callback(move |event| {
            if let CommandEvent::Started(event) = event {
                seen.lock().unwrap().push(event.command);
            }
        }));
        let client = Client::with_options(options).unwrap();
        let orders = DeadlineCollection::new(client.database("shop").collection("orders"));
        orders.insert_many((0..5).map(|n| doc! { "_id": n })).await.unwrap();
        let server = Self { client, orders, commands, _process: process, _folder: folder };
        server.max_times();
        server
    }

    /// The `maxTimeMS` of each command since the last call.
    fn max_times(&self) -> Vec<Option<i64>> {
        let read = |command: Document| {
            command.get("maxTimeMS").map(|it| it.as_i64().or(it.as_i32().map(i64::from)).unwrap())
        };
        self.commands.lock().unwrap().drain(..).map(read).collect()
    }

    /// How many operations on the collection the server is running.
    async fn running(&self) -> usize {
        let command = doc! { "currentOp": 1, "active": true, "ns": "shop.orders" };
        let reply = self.client.database("admin").run_command(command).await.unwrap();
        reply.get_array("inprog").unwrap().len()
    }

    async fn wait_until_running(&self, operations: usize) {
        let start = Instant::now();
        while self.running().await != operations {
            assert!(start.elapsed() < ms(30_000), "never {operations} running");
            sleep(ms(20)).await;
        }
    }

    async fn fail_once(&self, data: Document) {
        let command =
            doc! { "configureFailPoint": "failCommand", "mode": { "times": 1 }, "data": data };
        self.client.database("admin").run_command(command).await.unwrap();
        self.max_times();
    }
}

#[track_caller]
fn assert_expired<T: std::fmt::Debug>(result: Result<T, Error>) {
    let error = result.unwrap_err();
    assert_eq!(
        tower_deadline::Error::find(&error).map(|it| it.kind()),
        Some(ErrorKind::DeadlineExceeded),
        "{error:?}"
    );
}

fn at_most(max_time: Duration) -> FindOneOptions {
    FindOneOptions::builder().max_time(max_time).build()
}

async fn every_limited_operation(orders: &DeadlineCollection<Document>) -> Result<(), Error> {
    assert_eq!(orders.find(doc! {}).await?.try_collect::<Vec<_>>().await?.len(), 5);
    assert_eq!(orders.find_one(doc! { "_id": 3 }).await?, Some(doc! { "_id": 3 }));
    assert_eq!(orders.aggregate([doc! { "$limit": 2 }]).await?.count().await, 2);
    assert_eq!(orders.count_documents(doc! {}).await?, 5);
    assert_eq!(orders.estimated_document_count().await?, 5);
    assert_eq!(orders.distinct("_id", doc! {}).await?.len(), 5);
    assert!(
        orders
            .find_one_and_update(doc! { "_id": 1 }, doc! { "$set": { "paid": true } })
            .await?
            .is_some()
    );
    assert!(orders.find_one_and_replace(doc! { "_id": 1 }, doc! {}).await?.is_some());
    assert!(orders.find_one_and_delete(doc! { "_id": 9 }).await?.is_none());
    Ok(())
}

#[tokio::test]
async fn the_server_is_told_no_more_than_the_time_left() {
    let server = Server::start().await;
    every_limited_operation(&server.orders).await.unwrap();
    assert_eq!(server.max_times(), [None; 9]);

    let deadline = after(30_000);
    deadline.scope(every_limited_operation(&server.orders)).await.unwrap();
    let sent = server.max_times();
    assert!(sent.len() == 9 && sent.is_sorted_by(|a, b| a >= b), "{sent:?}");
    assert!(
        sent[0] <= Some(30_000) && sent[8] >= Some(deadline.remaining().as_millis() as i64),
        "{sent:?}"
    );

    Deadline::after(Duration::MAX).scope(server.orders.find_one(doc! {})).await.unwrap();
    assert_eq!(server.max_times(), [Some(i32::MAX.into())]);
}

#[tokio::test]
async fn the_server_stops_what_the_plain_driver_would_leave_running() {
    let server = Server::start().await;
    let orders = &server.orders;
    // It goes through a trillion numbers for each document.
    let slow = || {
        let sum = |each: Bson| {
            let range = doc! { "$range": [0, { "$add": [1000, { "$min": ["$_id", 0] }] }] };
            doc! { "$sum": { "$map": { "input": range, "in": each } } }.into()
        };
        doc! { "$expr": { "$gt": [(0..4).fold(Bson::from(1), |it, _| sum(it)), 0] } }
    };
    let paid = || doc! { "$set": { "paid": true } };
    let operations = [
        orders.find(slow()).into_future().map_ok(drop).boxed(),
        orders.find_one(slow()).into_future().map_ok(drop).boxed(),
        orders.aggregate([doc! { "$match": slow() }]).into_future().map_ok(drop).boxed(),
        orders.count_documents(slow()).into_future().map_ok(drop).boxed(),
        orders.distinct("_id", slow()).into_future().map_ok(drop).boxed(),
        orders.find_one_and_update(slow(), paid()).into_future().map_ok(drop).boxed(),
        orders.find_one_and_replace(slow(), doc! {}).into_future().map_ok(drop).boxed(),
        orders.find_one_and_delete(slow()).into_future().map_ok(drop).boxed(),
    ];
    for operation in operations {
        assert_expired(after(500).scope(operation).await);
        server.wait_until_running(0).await;
    }

    let plain = orders.get_ref().clone();
    tokio::spawn(async move { plain.find_one(slow()).await });
    server.wait_until_running(1).await;
    sleep(ms(1000)).await;
    assert_eq!(server.running().await, 1);
}

#[tokio::test]
async fn writes_and_errors_are_the_drivers() {
    let Server { orders, .. } = &Server::start().await;
    let work = async {
        let paid = doc! { "$set": { "paid": true } };
        assert_eq!(orders.update_one(doc! {}, paid.clone()).await?.modified_count, 1);
        assert_eq!(orders.update_many(doc! {}, paid).await?.modified_count, 4);
        assert_eq!(orders.replace_one(doc! { "_id": 0 }, doc! {}).await?.modified_count, 1);
        assert_eq!(orders.delete_one(doc! { "paid": true }).await?.deleted_count, 1);
        assert_eq!(orders.delete_many(doc! { "paid": true }).await?.deleted_count, 3);
        orders.insert_one(doc! { "_id": 0 }).await
    };
    let error = after(30_000).scope(work).await.unwrap_err();
    assert!(
        matches!(&error, Error::MongoDb(error) if matches!(*error.kind, DriverKind::Write(_))),
        "{error:?}"
    );
}

#[tokio::test]
async fn with_an_expired_deadline_nothing_is_sent() {
    let server = Server::start().await;
    assert_expired(after(0).scope(server.orders.find_one(doc! {})).await);
    assert_expired(after(0).scope(server.orders.insert_one(doc! {})).await);
    assert_expired(after(0).scope(server.orders.run(async |it, _| it.drop().await)).await);
    sleep(ms(100)).await;
    assert_eq!(server.max_times(), []);
}

#[tokio::test]
async fn a_stricter_limit_stays_and_none_becomes_zero() {
    let server = Server::start().await;
    for own in [ms(5000), ms(60_000), ms(0), Duration::from_micros(10)] {
        let _ =
            after(30_000).scope(server.orders.find_one(doc! {}).with_options(at_most(own))).await;
    }
    let sent = server.max_times();
    assert!(
        matches!(sent[..], [Some(5000), Some(20_000..=30_000), Some(20_000..=30_000), Some(1)]),
        "{sent:?}"
    );

    for _ in 0..20 {
        let _ = Deadline::after(Duration::from_micros(950))
            .scope(server.orders.find_one(doc! {}))
            .await;
        sleep(ms(20)).await;
    }
    let sent = server.max_times();
    assert!(!sent.is_empty() && sent.iter().all(|it| *it == Some(1)), "{sent:?}");
}

#[tokio::test]
async fn code_50_is_blamed_on_whichever_limit_was_sent() {
    let server = Server::start().await;
    let expire = doc! { "failCommands": ["find"], "errorCode": 50 };
    server.fail_once(expire.clone()).await;
    let telemetry = Telemetry::capture();
    assert_expired(after(30_000).scope(server.orders.find_one(doc! {})).await);
    telemetry.assert_reported_like_a_sender("mongodb", 1);

    server.fail_once(expire).await;
    let own =
        after(30_000).scope(server.orders.find_one(doc! {}).with_options(at_most(ms(5000)))).await;
    assert!(matches!(own, Err(Error::MongoDb(_))), "{own:?}");
}

#[tokio::test]
async fn a_blocked_write_releases_its_caller_and_the_client_stays_usable() {
    let server = Server::start().await;
    server
        .fail_once(
            doc! { "failCommands": ["insert"], "blockConnection": true, "blockTimeMS": 4000 },
        )
        .await;
    let start = Instant::now();
    assert_expired(after(300).scope(server.orders.insert_one(doc! { "_id": "late" })).await);
    assert!((ms(300)..ms(3000)).contains(&start.elapsed()));
    // The write was only abandoned.
    while after(20_000)
        .scope(server.orders.find_one(doc! { "_id": "late" }))
        .await
        .unwrap()
        .is_none()
    {
        assert!(start.elapsed() < ms(30_000));
        sleep(ms(100)).await;
    }
}

#[tokio::test]
async fn a_cursor_keeps_its_operations_deadline() {
    let server = Server::start().await;
    let find =
        || server.orders.find(doc! {}).with_options(FindOptions::builder().batch_size(2).build());
    assert_eq!(
        after(30_000).scope(find()).await.unwrap().try_collect::<Vec<_>>().await.unwrap().len(),
        5
    );

    server
        .fail_once(
            doc! { "failCommands": ["getMore"], "blockConnection": true, "blockTimeMS": 20_000 },
        )
        .await;
    let mut results: Vec<_> = after(1500).scope(find()).await.unwrap().collect().await;
    assert_expired(results.pop().unwrap());
    assert_eq!(results.len(), 2);
}

#[tokio::test]
async fn operations_that_outlive_their_callers_are_limited() {
    let Server { orders, .. } = &Server::start().await;
    let hang = || orders.run(|_, _| std::future::pending::<mongodb::error::Result<()>>());
    for _ in 0..10_000 {
        assert!(hang().now_or_never().is_none());
    }
    assert_eq!(
        tower_deadline::Error::find(&hang().await.unwrap_err()).unwrap().kind(),
        ErrorKind::Overloaded
    );
}
