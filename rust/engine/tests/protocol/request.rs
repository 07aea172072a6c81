// SPDX-License-Identifier: GPL-2.0

//! The text of control requests.

use paraid_engine::protocol::compr;
use paraid_engine::protocol::gears::request::{Order, Request};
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
        let sent = request.to_string();
        assert_eq!(Request::parse(&sent).unwrap().to_string(), sent, "{text}");
        match request {
            Request::Assemble { devices, .. } => assert_eq!(devices.count(), rest.len() - 1),
            Request::Running(
                _,
                Order::Pin(ranges) | Order::Unpin(ranges) | Order::Resident(ranges),
            ) => assert_eq!(ranges.count(), rest.len()),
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

#[test]
fn every_request_is_written_as_it_is_read() {
    let texts = "list; assemble nas degraded 8:0 8:16; status nas; stop nas; sync nas; scrub nas; \
        release nas; rotate nas; shift nas auto; shift nas top; shift nas 3; set nas a=1 b=2; \
        fail nas 2; replace nas 2 8:32 strict; replace nas 2 8:32 force; array nas 6 2 3; \
        lost nas 1 4096; power nas 1 ata; lease nas md; lease nas gear top 1 2; \
        lease nas up 3 0 60; lease nas down 3 0 60; lease nas slow 3 0 60; \
        window nas 1 120 60 top 31; regear nas 2,3,64 100; pin nas 1:0:4096 2:8:9; \
        unpin nas 1:0:4096; unpin nas all; resident nas 1:0:4096; want nas 1:0:4096; wakes nas; \
        add nas 8:48; attach nas 259:0; detach nas 4; grow nas; volume nas stop; volume nas remove 1; \
        volume nas create 9:0 000102030405060708090a0b0c0d0eff; \
        volume nas start 9:0 000102030405060708090a0b0c0d0eff 0; compr list; \
        compr open z.1 8:0 strict; compr open z 8:0 salvage; compr status z; compr close z; compr grow z; compr grow z 4096; \
        compr set z algorithm=lz4 ccache_bytes=1G";
    for text in texts.split("; ") {
        let request = Request::parse(text).unwrap();
        assert_eq!(request.to_string(), text);
        if let Request::Compr(words) = request {
            let request = compr::request::Request::parse(words).unwrap();
            assert_eq!(request.to_string(), text);
        }
    }
}
