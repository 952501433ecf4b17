//! Config files as people save them, given to both gateways.

use support::Gateway;

use crate::kit::ms;

const GATEWAYS: [&str; 2] = ["gateway", "otlp_gateway"];

/// Its warning repeats the values, and so shows how they were read.
const CLEAN: &str = "# délai\n[receiver]\ntimeout = \"5s\"\nmin_timeout = \"90s\"\n\n[timeout]\ntimeout = \"500ms\"\nmin_timeout = \"1s\"\n";

fn nowhere() -> std::net::SocketAddr {
    ([127, 0, 0, 1], 9).into()
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn every_way_of_saving_a_file_gives_the_same_result() {
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let typed = CLEAN.replace("5s", "5 s").replace("90s", "1m30s").replace("500ms", "500MS");
    let latin1 = CLEAN.chars().map(|it| it as u8).collect();
    let files = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace('\n', "\r").into_bytes(),
        typed.into_bytes(),
        latin1,
    ];
    for name in GATEWAYS {
        let warnings =
            |file: &[u8]| Gateway::start(name, nowhere(), Some(file), &[]).process.stderr();
        let expected = warnings(CLEAN.as_bytes());
        assert!(expected.starts_with(
            "warning: `receiver.min_timeout` (90s) is not below `receiver.timeout` (5s)"
        ));
        assert!(expected.contains("`timeout.timeout` (500ms)"));
        for file in &files {
            assert_eq!(warnings(file), expected);
        }
    }
}

#[test]
fn a_bad_file_stops_the_gateway_with_the_key_and_the_mend() {
    let cases: [(&[u8], &str); 6] = [
        (
            b"[timeout]\ntimeout = 200",
            r#"`timeout.timeout` is 200: it has no unit; write "200ms" or "200s""#,
        ),
        (
            b"[queue]\nconcurency = 1",
            "`queue.concurency` is not a setting: did you mean `concurrency`?",
        ),
        (b"[queue]\nconcurrency = 0", "`queue.concurrency` is 0: write a whole number, 1 or more"),
        (b"[timeout]\ntimeout = 5s", "line 2"),
        (b"\0\0\0\0", "save it as UTF-8"),
        (b"[timeout]\nname = 'caf\xe9'", "line 2 is not UTF-8 text"),
    ];
    for name in GATEWAYS {
        for (file, expected) in cases {
            let (mut process, _file) = Gateway::launch(name, nowhere(), Some(file), &[]);
            assert_eq!(process.wait(ms(20_000)).unwrap().code(), Some(1));
            assert!(process.stderr().contains(expected), "{}", process.stderr());
        }
    }
}

#[test]
fn both_gateways_start_with_every_key() {
    for name in GATEWAYS {
        let gateway =
            Gateway::start(name, nowhere(), Some(include_bytes!("../config/every-key.toml")), &[]);
        assert!(gateway.process.stderr().contains("warning: `retry` and `hedge` are both set"));
    }
}
