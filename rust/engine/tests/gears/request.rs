// SPDX-License-Identifier: GPL-2.0

//! The text of control requests.

use paraid_engine::request::{self, Order, Request};
use paraid_engine::Error;

const WORDS: &str =
    "status stop shift set fail replace power lease window regear pin unpin resident \
    assemble strict gear up md auto top all ata 0 2 64 65 255 4294967296 18446744073709551616 -1 \
    2,3,5 5,3 0,8 , 8:16 8: 1:0:4096 1:0 :: é \0";

#[test]
fn any_request_is_refused_or_has_lists_that_parse() {
    fastrand::seed(3);
    let words: Vec<_> = WORDS.split_whitespace().collect();
    let mut accepted = 0;
    for _ in 0..100_000 {
        let pick = |_| *fastrand::choice(&words).unwrap();
        let rest: Vec<_> = (0..fastrand::usize(..6)).map(pick).collect();
        let text = format!("{} nas {}", pick(0), rest.join(" "));
        let Ok(request) = Request::parse(&text) else {
            continue;
        };
        accepted += 1;
        match request {
            Request::Assemble { mut devices, .. } => {
                assert!(devices.all(|word| request::device(word).is_ok()))
            }
            Request::Running(
                _,
                Order::Pin(mut ranges) | Order::Unpin(mut ranges) | Order::Resident(mut ranges),
            ) => {
                assert!(ranges.all(|word| request::range(word).is_ok()))
            }
            Request::Running(name, _) => assert_eq!(name.as_str(), "nas"),
            other => panic!("{text:?} became {other:?}"),
        }
    }
    assert!(accepted > 1000);
}

#[test]
fn a_refusal_names_its_cause() {
    for (text, error) in [
        ("", Error::Malformed),
        ("status ../nas", Error::BadName),
        ("shift nas 65", Error::NoSuchGear),
        ("regear nas 5,3 0", Error::GearOrder),
        ("pin nas 1:0", Error::Malformed),
        (
            &format!("assemble nas strict{}", " 8:0".repeat(65)),
            Error::DiskCount,
        ),
    ] {
        assert_eq!(Request::parse(text).unwrap_err(), error, "{text}");
    }
}
