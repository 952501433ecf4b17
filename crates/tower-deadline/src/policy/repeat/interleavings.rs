//! Several attempts on one body, under every order of the threads' steps that shuttle tries.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use shuttle::{future::block_on, thread};
use tokio::sync::mpsc;

use super::recording::{Recording, ReplayBody};
use crate::util::sync::interleavings::explore;

const WHOLE: &[u8] = b"aabbcc";

/// A body that another thread sends piece by piece. It wakes only the reader that polled it last.
fn upload(limit: usize) -> (Recording, ReplayBody) {
    let (sender, mut pieces) = mpsc::unbounded_channel();
    thread::spawn(move || {
        for piece in WHOLE.chunks(2) {
            thread::sleep(Duration::ZERO);
            let _ = sender.send(Ok::<_, Infallible>(Frame::data(Bytes::from_static(piece))));
        }
    });
    Recording::start(StreamBody::new(stream::poll_fn(move |cx| pieces.poll_recv(cx))), limit)
}

/// Whether the attempt got the body. If it ends without an error, it has to be whole.
fn read(body: ReplayBody) -> thread::JoinHandle<bool> {
    thread::spawn(|| block_on(body.collect()).map(|all| assert_eq!(all.to_bytes(), WHOLE)).is_ok())
}

#[test]
fn a_reader_that_is_dropped_while_waiting_strands_no_other() {
    explore(|| {
        let (recording, first) = upload(100);
        let (first, second) = (read(first), read(recording.reader().unwrap()));
        drop(recording.reader().unwrap().frame().now_or_never());
        drop(recording);
        assert!(first.join().unwrap() && second.join().unwrap());
    });
}

#[test]
fn past_the_limit_exactly_one_reader_gets_the_body() {
    explore(|| {
        let (recording, first) = upload(3);
        let (first, second) = (read(first), recording.reader().map(read));
        let second = second.is_some_and(|second| second.join().unwrap());
        assert_ne!(first.join().unwrap(), second);
    });
}

#[test]
fn after_a_recall_the_next_attempt_gets_the_body_and_otherwise_the_first_does() {
    explore(|| {
        let (recording, first) = upload(3);
        let first = read(first);
        let sender = if recording.recall() { read(recording.reader().unwrap()) } else { first };
        assert!(sender.join().unwrap());
    });
}
