// SPDX-License-Identifier: GPL-2.0

//! Every format, however it was saved, gives the same requests; bad lines are named.

use paraid_sim::trace::{Op, Request, Trace};
use std::io::Write;

const MSR: &str = "128166372000000000,web,0,Read,4096,8192,17\n\
    128166372015000000,web,0,Write,1048576,512,0\n";
const SPC: &str = "0,8,8192,r,0.25\n0,2048,512,W,1.75\n";
const BLKPARSE: &str = "  8,0    1   1   0.000000000  697  Q  RA 8 + 16 [a b]\n\
      8,0    1   2   0.000001000  697  D  RA 8 + 16 [a b]\n\
      8,0    1   0   0.000002000    0  m   N cfq697 insert_request\n\
      8,0    1   3   0.100000000  697  Q  DS 64 + 8 [fstrim]\n\
      8,0    0   4   1.500000000  697  Q FWFS 2048 + 1 [jbd2]\n\
    CPU0 (8,0):\n Reads Queued:  1,  8KiB\t Writes Queued:  1,  0KiB\nSkips: 0 forward (0 -   0.0%)\n";
const FIO2: &str = "fio version 2 iolog\n/f add\n/f open\n/f read 4096 8192\n\
    /f wait 1500000 0\n/f write 1048576 512\n/f close\n";
const FIO3: &str = "fio version 3 iolog\n0 /f add\n5 /f open\n10 /f read 4096 8192\n\
    1500010 /f write 1048576 512\n";

fn requests(text: impl AsRef<[u8]>) -> Vec<Request> {
    Trace::read(text.as_ref()).unwrap().replay().collect()
}

fn refusal(text: impl AsRef<[u8]>) -> String {
    format!("{:#}", Trace::read(text.as_ref()).err().unwrap())
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn all_formats_agree() {
    let expected = [
        Request {
            at_ns: 0,
            op: Op::Read,
            offset: 4096,
            len: 8192,
        },
        Request {
            at_ns: 1_500_000_000,
            op: Op::Write,
            offset: 1 << 20,
            len: 512,
        },
    ];
    for text in [MSR, SPC, BLKPARSE, FIO2, FIO3] {
        assert_eq!(requests(text), expected);
        assert_eq!(requests(text.trim_end()), expected);
        assert_eq!(requests(text.replace('\n', "\r")), expected);
        assert_eq!(
            requests(format!("\u{feff}{}", text.replace('\n', "\r\n\r\n"))),
            expected
        );
        assert_eq!(
            requests(format!("My trace\nTime,Host,Disk,Type,Offset,Size\n{text}")),
            expected
        );
        let (first, rest) = text.split_at(30);
        assert_eq!(requests([gzip(first), gzip(rest)].concat()), expected);
    }
    for text in [MSR, SPC] {
        assert_eq!(requests(text.replace(',', "; ")), expected);
        assert_eq!(requests(text.replace(',', "\t")), expected);
        assert_eq!(
            requests(text.lines().rev().collect::<Vec<_>>().join("\n")),
            expected
        );
    }
}

#[test]
fn volumes_lie_end_to_end_and_flushes_count() {
    let offsets: Vec<u64> = requests("0,0,512,r,0\n1,1,512,r,1\n0,2048,512,r,2")
        .iter()
        .map(|request| request.offset)
        .collect();
    assert_eq!(offsets, [0, (2 << 20) + 512, 1 << 20]);
    assert_eq!(requests(format!("{FIO2}/f sync 0 0"))[2].op, Op::Flush);
    assert_eq!(
        requests(format!("{BLKPARSE}8,0 0 5 2.0 1 Q FWS [jbd2]"))[2].op,
        Op::Flush
    );
}

#[test]
fn a_bad_line_is_named() {
    let long: String = (10..9000)
        .map(|second| format!("0,0,512,r,{second}\n"))
        .collect();
    for (text, words) in [
        (
            MSR.replace("1048576", "-1").replace('\n', "\r\n"),
            "line 2: the offset is \"-1\"",
        ),
        (
            MSR.replace("Write", "Trim"),
            "line 2: the operation is \"Trim\"",
        ),
        (MSR.replace("Read", "Raed"), "line 1: the operation"),
        (
            MSR.replace("128166372000000000", "#N/A"),
            "line 1: the time is",
        ),
        (
            format!("Time,Host,Disk,Type,Size,Offset\n{MSR}"),
            "line 1: put the columns",
        ),
        ("1 2 3".into(), "line 1: this is not"),
        (
            MSR.replace(",512", ",99999999999"),
            "line 2: the size is over",
        ),
        (
            MSR.replace("128166372015000000", "1"),
            "line 2: the time is over 400 days",
        ),
        (
            SPC.replace("2048", "18446744073709551615"),
            "line 2: the offset is over",
        ),
        (SPC.replace("1.75", "NaN"), "line 2: the time is \"NaN\""),
        (BLKPARSE.replace("2048", "x"), "line 5: the sector"),
        (BLKPARSE.replace('Q', "D"), "record Q events"),
        (FIO3.replace("write", "wirte"), "line 5: no such fio action"),
        (long + "0,0,512,r,1", "line 8991: the time goes back"),
        ("x".repeat(1 << 20), "line 1 is over"),
        ("1\0,\0".into(), "UTF-16"),
        (String::new(), "no request"),
    ] {
        let refusal = refusal(text);
        assert!(refusal.contains(words), "{refusal}");
    }
    assert!(refusal(&gzip(MSR)[..30]).contains("cut short"));
}
