// SPDX-License-Identifier: GPL-2.0

//! Every format, however it was saved, gives the same requests; bad lines are named.

use paraid_sim::trace::{Declared, Format, Op, Request, TimeUnit, Trace};
use std::io::Write;

const MSR: &str = "128166372000000000,web,0,Read,4096,8192,17\n\
    128166372015000000,web,0,Write,1048576,512,0\n";
const SPC: &str = "0,8,8192,r,0.25\n0,2048,512,W,1.75\n";
const ALIBABA: &str = "7,R,4096,8192,1590000000000000\n7,W,1048576,512,1590000001500000\n";
const TENCENT: &str = "1540000000,8,16,0,1234\n1540000600,2048,1,1,1234\n";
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
    for text in [MSR, SPC, ALIBABA, BLKPARSE, FIO2, FIO3] {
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
        assert_eq!(
            requests(format!("2 days, 1 host\n#NOTE,A,B\n{text}#END")),
            expected
        );
        let utf16 = format!("\u{feff}{text}");
        let utf16: Vec<_> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(requests(utf16), expected);
        let (first, rest) = text.split_at(30);
        assert_eq!(requests([gzip(first), gzip(rest)].concat()), expected);
    }
    for text in [MSR, SPC, ALIBABA] {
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
        (
            format!("device,op,length,offset,time\n{ALIBABA}"),
            "line 1: put the columns",
        ),
        (
            MSR.replace("128166372000000000", "#REF!"),
            "line 1: the time is",
        ),
        (
            MSR.replace("128166372", "1.28E+"),
            "As MSR CSV, the time is",
        ),
        (TENCENT.replace(",1,1,", ",1,2,"), "line 2: the operation"),
        (TENCENT.replace("1,1,1234", "1,1"), "line 2: the row is cut"),
        (
            FIO2.replace("/f wait 1500000 0\n", ""),
            "has no times: record it again",
        ),
        (
            BLKPARSE.replace("8,0    1   3", "oops"),
            "line 4: the device is",
        ),
        ("BZh91AY&SY\0".into(), "bzcat FILE | pdadm sim -"),
        (format!("{:\0<257}ustar\0", "day.csv"), "tar -xOf FILE"),
        (
            ALIBABA.replace("4096,8192,1590", "4.096,8.192,1.590"),
            "line 1: the time is",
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

fn read(text: &str) -> Trace {
    Trace::read(text.as_bytes()).unwrap()
}

#[test]
fn tencent_counts_in_sectors_and_seconds() {
    let trace = read(&format!("Timestamp,Offset,Size,IOType,VolumeID\n{TENCENT}"));
    let mut expected = requests(MSR);
    expected[1].at_ns = 600_000_000_000;
    assert_eq!(trace.replay().collect::<Vec<_>>(), expected);
    assert_eq!((trace.format, trace.warnings.len()), (Format::Tencent, 0));

    let volumes: String = (0..6000)
        .map(|id| format!("1540000000,8,8,0,{id}\n"))
        .collect();
    assert_eq!(read(&volumes).volumes(), 6000);
    assert!(refusal(TENCENT.replace("1540000", "")).contains("give --format tencent"));
}

#[test]
fn rows_that_two_formats_can_read_go_to_the_one_that_makes_sense() {
    let msr = read("0,12,3,R,8192,4096,9\n6000000000,12,3,W,512,1024,9\n");
    assert_eq!(msr.format, Format::Msr);
    assert_eq!((msr.read_bytes, msr.written_bytes), (4096, 1024));
    // SPC allows further columns.
    let spc = read("0,12,4096,R,0,512\n0,99,1024,W,600,512\n");
    assert_eq!(spc.format, Format::Spc);
    assert_eq!((spc.read_bytes, spc.written_bytes), (4096, 1024));

    let either = "0,8,4096,R,512,1024\n";
    assert!(refusal(either).contains("--format msr or --format spc"));
    for (format, bytes) in [(Format::Msr, 1024), (Format::Spc, 4096)] {
        let declared = Declared {
            format: Some(format),
            time_unit: None,
        };
        let trace = Trace::read_as(either.as_bytes(), declared).unwrap();
        assert_eq!(trace.read_bytes, bytes);
    }
}

#[test]
fn dates_in_another_unit_are_refused_until_it_is_named() {
    let layouts = [
        ("@,nas,0,Read,0,512\n", TimeUnit::HundredNanoseconds),
        ("0,0,512,r,@\n", TimeUnit::Second),
        ("0,R,0,512,@\n", TimeUnit::Microsecond),
    ];
    for (row, own) in layouts {
        for (unit, option, zeros) in [
            (TimeUnit::Second, "s", ""),
            (TimeUnit::Millisecond, "ms", "000"),
            (TimeUnit::Microsecond, "us", "000000"),
            (TimeUnit::Nanosecond, "ns", "000000000"),
        ] {
            let stamped = |second: u64| row.replace('@', &format!("{second}{zeros}"));
            let text = stamped(1_650_000_000) + &stamped(1_650_086_400);
            if unit != own {
                let (refusal, advice) = (refusal(&text), format!("give --time-unit {option},"));
                assert!(refusal.contains(&advice), "{refusal}");
            }
            let declared = Declared {
                format: None,
                time_unit: (unit != own).then_some(unit),
            };
            let trace = Trace::read_as(text.as_bytes(), declared).unwrap();
            assert_eq!(trace.duration_ns, 86_400_000_000_000);
        }
    }
    // An hour from the middle of a trace begins at what could be a date in seconds.
    let hour = read("1650000000,nas,0,Read,0,512\n37650000000,nas,0,Read,0,512\n");
    assert_eq!(hour.duration_ns, 3_600_000_000_000);
}

#[test]
fn doubtful_units_get_a_warning() {
    for (text, words) in [
        ("0,nas,0,Read,0,512\n86400,nas,0,Read,0,512", "lasts 9 ms"),
        ("0,0,8,r,0\n0,8,16,r,600", "sizes are under 512"),
        (
            "0,R,8,4096,0\n0,R,24,512,600000000",
            "offsets are no multiple",
        ),
        (
            "1540000000,8,4096,0,1\n1540000600,8,512,0,1",
            "look like bytes",
        ),
        ("0,0,512,r,0\n0,0,512,r,600\n0,0,512,r,1", "goes back"),
        (
            &format!("{}0,0,512,r,600", "0,0,512,r,0\n".repeat(4)),
            "whole seconds",
        ),
    ] {
        let warnings = read(text).warnings;
        assert!(
            matches!(&warnings[..], [it] if it.contains(words)),
            "{warnings:?}"
        );
    }
}

#[test]
fn blkparse_may_be_saved_with_all_that_it_prints() {
    let (events, summary) = BLKPARSE.split_at(BLKPARSE.find("CPU0").unwrap());
    let command = "8,0 1 9 1.6 5 Q R 36 (12 01 0a ..) [scsi_id]\n";
    let programs = "Web Content (697, ...)\n Reads Queued: 1, 8KiB\nkworker/u8:1 (5)\n";
    let expected = requests(BLKPARSE);
    assert_eq!(
        requests(format!("{events}{command}{programs}{summary}")),
        expected
    );

    // The list of inputs is cut wherever its buffer was full.
    let inputs: String = (0..256)
        .map(|cpu| format!("Input file md0.blktrace.{cpu} added\n"))
        .collect();
    for major in ["  8,", "253,"] {
        let events = events.replace("  8,", "8,").replace("8,", major);
        for cut in (4080..4130).chain([0, inputs.len()]) {
            let (before, after) = inputs.split_at(cut);
            for summary in ["", summary] {
                let text = format!("{before}{events}{summary}{after}");
                assert_eq!(requests(text), expected, "cut at {cut}");
            }
        }
    }
}
