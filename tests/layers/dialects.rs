use std::time::Duration;

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use tower_deadline::Dialect::{self, *};

use crate::kit::ms;

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

fn all() -> [Dialect; 7] {
    [Http, Grpc, Connect, Userver, Envoy, Trpc, Custom("x-mine".parse().unwrap())]
}

#[test]
fn grpc_timeout_is_read_by_the_specification() {
    for (text, expected) in [
        ("250m", Some(ms(250))),
        ("00000007S", Some(ms(7000))),
        (" 2M\t", Some(ms(120_000))),
        ("0n", Some(ms(0))),
        ("99999999H", None),
    ] {
        assert_eq!(Grpc.decode(text.as_bytes()), Ok(expected), "{text}");
    }
    for text in ["5s", "5", "m", "+5S", "-5S", "1.5S", "123456789n", "5 S", "", "５S", "5µ"] {
        assert!(Grpc.decode(text.as_bytes()).is_err(), "{text}");
    }
}

#[test]
fn grpc_timeout_is_written_in_the_finest_unit_that_fits() {
    let nanos = Duration::from_nanos;
    for (left, text) in [
        (nanos(99_999_999), "99999999n"),
        (ms(100), "100000u"),
        (ms(100_000), "100000m"),
        (nanos(1), "1n"),
        (nanos(0), "1n"),
        (Duration::MAX, "31536000S"),
    ] {
        assert_eq!(Grpc.encode(left), text);
    }
}

#[test]
fn milliseconds_are_digits_and_zero_differs_by_dialect() {
    for dialect in all().into_iter().filter(|it| *it != Grpc) {
        assert_eq!(dialect.decode(b" 0150 "), Ok(Some(ms(150))));
        assert_eq!(dialect.decode(b"0"), Ok((!matches!(dialect, Envoy | Trpc)).then_some(ms(0))));
        assert_eq!(dialect.decode(&[b'9'; 40]).ok(), (dialect != Connect).then_some(None));
        assert_eq!(dialect.encode(Duration::from_micros(400)), "1");
        for text in ["", "+1", "-1", "1.5", "1e3", "1 0", "10ms", "١"] {
            assert!(dialect.decode(text.as_bytes()).is_err(), "{dialect:?} {text}");
        }
    }
}

#[test]
fn a_malformed_value_is_shown_escaped_and_short() {
    let value = [b"\r\n\x1b\xff\"".as_slice(), &[b'x'; 10_000]].concat();
    let shown = Http.decode(&value).unwrap_err().to_string();
    assert!(shown.starts_with(r#"malformed x-request-timeout-ms "\r\n\x1b\xff\"xxx"#), "{shown}");
    assert!(shown.len() < 200);
}

/// Spread over every order of magnitude from a nanosecond to a year.
fn durations() -> impl Strategy<Value = Duration> {
    (1..=YEAR.as_nanos() as u64, 0..56u32)
        .prop_map(|(nanos, shift)| Duration::from_nanos((nanos >> shift).max(1)))
}

proptest! {
    #![proptest_config(Config { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn what_is_written_is_legal_and_reads_back_as_no_more_than_was_left(left in durations()) {
        for dialect in all() {
            let written = dialect.encode(left);
            let text = written.to_str().unwrap();
            let (digits, max_digits, unit) = match dialect {
                Grpc => (text.strip_suffix(['H', 'M', 'S', 'm', 'u', 'n']).unwrap(), 8, Duration::from_nanos(1)),
                Connect => (text, 10, ms(1)),
                _ => (text, 11, ms(1)),
            };
            prop_assert!(digits.len() <= max_digits && digits.bytes().all(|it| it.is_ascii_digit()));
            prop_assert!(digits.parse::<u64>().unwrap() > 0);
            let read = dialect.decode(written.as_bytes()).unwrap().unwrap();
            prop_assert!(read <= left.max(unit));
            let is_clamped = text == "9999999999";
            prop_assert!(is_clamped || left.saturating_sub(read) < ms(1).max(left / 100_000));
        }
    }
}
