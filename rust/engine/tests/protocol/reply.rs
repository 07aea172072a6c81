// SPDX-License-Identifier: GPL-2.0

//! The text of status replies.

use paraid_engine::protocol::compr::reply::Status;
use paraid_engine::protocol::gears::status::{DiskStatus, Line, SetStatus};
use paraid_engine::protocol::record::{BadKey, Record};
use paraid_engine::settings::Settings;

const STATUS: &str = include_str!("status.txt");
const COMPR_STATUS: &str = include_str!("compr-status.txt");
/// The keys that release 25c5a5a does not send.
const NEWER_KEYS: [&str; 8] = [
    "covered_bytes=",
    "max_losses=",
    "least_gear=",
    "behind=",
    "holds_journal=",
    "lost_bytes=",
    "unknown_loss=",
    "least_bytes=",
];

fn rewrite(reply: &str) -> Result<String, BadKey> {
    let mut text = String::new();
    SetStatus::first(reply)?.write_to(&mut text).unwrap();
    Settings::first(reply)?.write_to(&mut text).unwrap();
    for disk in DiskStatus::all(reply) {
        disk?.write_to(&mut text).unwrap();
    }
    Ok(text)
}

#[test]
fn a_reply_is_written_as_it_is_read() {
    let unused = STATUS.replace("120/60/4/31,0/0/0/0,0/0/0/0,0/0/0/0", "none");
    for reply in [STATUS, &unused, &STATUS.replace("paraid999d0", "none")] {
        assert_eq!(rewrite(reply).unwrap(), reply);
    }
    let mut text = String::new();
    Status::read(COMPR_STATUS)
        .unwrap()
        .write_line(&mut text)
        .unwrap();
    assert_eq!(text, COMPR_STATUS);
}

#[test]
fn the_replies_of_older_and_newer_modules_are_read() {
    let is_old = |word: &&str| !NEWER_KEYS.iter().any(|key| word.starts_with(key));
    let older = STATUS
        .split(' ')
        .filter(is_old)
        .collect::<Vec<_>>()
        .join(" ");
    assert_eq!(rewrite(&older).unwrap(), older);
    assert_eq!(SetStatus::first(&older).unwrap().least_gear, None);
    let without_setting = STATUS.replace(" fill_s=180", "");
    assert_eq!(rewrite(&without_setting).unwrap(), STATUS);
    let newer = STATUS.replace('\n', " unheard_of=x\n") + "unheard_of size=1\n";
    assert_eq!(rewrite(&newer).unwrap(), STATUS);
}

#[test]
fn a_missing_or_unreadable_key_is_named() {
    for (good, bad, key) in [
        (" gear=2", "", "gear"),
        ("power=standby", "power=asleep", "power"),
        ("0eff", "0é", "uuid"),
        ("50,20,5", "50,20,5,1", "busy_percent"),
        ("least_gear=2", "least_gear=", "least_gear"),
        ("set name", "name", "set"),
    ] {
        assert_eq!(rewrite(&STATUS.replace(good, bad)), Err(BadKey(key)));
    }
}

#[test]
fn no_damage_makes_a_reader_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let (mut reply, at) = (STATUS.to_owned(), random.usize(..STATUS.len()));
        let damage = random.choice(["", "é", "=", ",", "/", " ", "\n", "99999999999"]);
        reply.replace_range(at..=at, damage.unwrap());
        if let Ok(text) = rewrite(&reply) {
            assert_eq!(rewrite(&text).unwrap(), text);
        }
    }
}
