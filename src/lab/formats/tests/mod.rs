mod biosnoop;

use super::*;
use crate::trace::write_csv;
use rand::prelude::*;
use std::io::Write;

const CLEAN: &str = "time,op,offset,size\n0.000000,R,1048576,4096\n1.250000,W,19336628736,512\n";

fn parse(input: impl AsRef<[u8]>) -> Result<Trace, Error> {
    read(input.as_ref(), &ReadOptions::default())
}

/// The trace as the native CSV, for comparing.
fn native(input: impl AsRef<[u8]>) -> String {
    let mut output = Vec::new();
    write_csv(&mut output, &parse(input).unwrap().accesses).unwrap();
    String::from_utf8(output).unwrap()
}

fn problem(input: impl AsRef<[u8]>) -> String {
    parse(input).unwrap_err().to_string()
}

fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

/// The two requests of `CLEAN`, each queued, issued and completed.
fn blktrace(big_endian: bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (time_ns, sector, size, category) in [(7, 2048, 4096, 1), (1_250_000_007, 37_766_853, 512, 2)] {
        for action in [1, 7, 8] {
            let fields: [(u64, usize); 11] = [
                (0x6561_7407, 4),
                (1, 4),
                (time_ns, 8),
                (sector, 8),
                (size, 4),
                (category << 16 | action, 4),
                (99, 4),
                (8 << 20, 4),
                (0, 4),
                (0, 2),
                (3, 2),
            ];
            for (value, length) in fields {
                match big_endian {
                    true => bytes.extend(&value.to_be_bytes()[8 - length..]),
                    false => bytes.extend(&value.to_le_bytes()[..length]),
                }
            }
            bytes.extend(b"pdu");
        }
    }
    bytes
}

const FOREIGN: [&str; 13] = [
    "128166481075232275,web,1,Read,1048576,4096,94872\n128166481087732275,web,1,Write,19336628736,512,9\n",
    "0,2048,4096,r,0.0\n0,37766853,512,W,1.25,extra\n",
    "0.0 0 2048 8 1\n1250.0 0 37766853 1 0\n",
    "0 0 2048 8 1\n1250000000 0 37766853 1 0\n",
    "R Hit 2048 8 15362.0 1250000.0\nW Miss 37766853 1 3024.0 5.0\n",
    "  8,0 3 1 0.000000000 697 Q R 2048 + 8 [cat]\n  8,0 3 2 0.000000000 697 D RA 2048 + 8 [cat]\n\
     8,0 3 3 0.5 697 D FWS [sync]\n8,0 3 4 0.6 697 D DS 64 + 8 [trim]\n8,0 3 5 0.7 697 P N [cat]\n\
     8,0 3 6 1.250000000 697 D WS 37766853 + 1 [a b]\nCPU3 (8,0):\n Reads Queued: 1, 4KiB\nTotal (8,0):\n",
    "fio version 2 iolog\n/a b add\n/a b read 1048576 4096\n/a b wait 1250000 0\n/a b write 19336628736 512\n",
    "fio version 3 iolog\n0 /a open\n0 /a read 1048576 4096\n9 /a sync 0 0\n1250000 /a write 19336628736 512\n",
    "7,R,1048576,4096,1577808000000626\n7,W,19336628736,512,1577808001250626\n",
    "opcode,Device_ID,offset,length,timestamp\nR,7,1048576,4096,5\nW,7,19336628736,512,1250005\n",
    "89968195792462 20782 gzip 2048 8 R 6 0 56f11b711d91a065a2b6458eca924523\n\
     89969445792462 318 a W b 37766853 1 W 6 0 b2b0d4272e2645dc1658d5908c48d964\n",
    "TIME(s)     COMM           PID     DISK      T SECTOR     BYTES  LAT(ms)\n\
     0.000000    Web Content    1950    sda       R 2048       4096      0.74\n\
     1.259260    jbd2/sda1-8    301     sda       W 37766853   512      10.00\n",
    "Attaching 2 probes...\nTIME(ns) DISK T SECTOR BYTES PID\n0 8388608 RA 2048 4096 7\n\
     9 8388608 FF 0 0 0\n1250000000 8388608 WS 37766853 512 0\n",
];

#[test]
fn every_format_gives_the_same_requests_gzipped_or_not() {
    let texts = FOREIGN.iter().chain([&CLEAN]).map(|text| text.as_bytes().to_vec());
    for input in texts.chain([blktrace(false), blktrace(true)]) {
        assert_eq!(native(&input), CLEAN, "{}", String::from_utf8_lossy(&input));
        assert_eq!(native(gzip(&input)), CLEAN);
    }
}

#[test]
fn spreadsheet_and_windows_forms_read_like_the_clean_file() {
    for text in [
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , ").to_uppercase(),
        CLEAN.trim_end().to_owned(),
        format!("```csv\n{CLEAN}# the end\n```\n"),
        format!("sep=;\n{}", CLEAN.replace(',', ";").replace('.', ",")),
        format!("Disk 0 of 2024,,,\n\n{}", CLEAN.replace('\n', "\n,,,\n\n")),
        "Size,Note,Op,Time (s),Offset\n4096.0,\"a,\nb\",read,0,\"1,048,576\"\n512,,w,1.25,1.9336628736E+10\n"
            .into(),
        "time;op;offset;size\n0;R;1.048.576;4.096\n1,250;W;19 336 628 736;512\n".into(),
    ] {
        assert_eq!(native(&text), CLEAN, "{text}");
    }
    for mark in ["", "\u{feff}"] {
        let units: Vec<u16> = format!("{mark}{CLEAN}").encode_utf16().collect();
        assert_eq!(native(units.iter().flat_map(|unit| unit.to_le_bytes()).collect::<Vec<_>>()), CLEAN);
        assert_eq!(native(units.iter().flat_map(|unit| unit.to_be_bytes()).collect::<Vec<_>>()), CLEAN);
    }
}

#[test]
fn a_bad_line_is_named_with_what_was_expected() {
    for (row, wanted) in [
        ("2,X,0,512", "the op R or W"),
        ("NaN,R,0,512", "a time in seconds"),
        ("2,R,-5,512", "an offset in bytes"),
        ("2,R,0", "a size in bytes"),
        ("2,R,0,0", "at least 1 byte"),
        ("2,R,0,4294967296", "under 4 GiB"),
        ("2,R,18446744073709551615,512", "under 1 EiB"),
        ("2,R,1.93E+10,512", "lost digits"),
        ("2,R,1,024,512", "4 cells"),
        ("2,R,0,512,\"", "closing quote"),
        ("#REF!,R,0,512", "a time in seconds"),
    ] {
        let message = problem(format!("Title\n{CLEAN}\n{row}\n3,R,0,512\n").replace('\n', "\r\n"));
        assert!(message.starts_with("line 6: ") && message.contains(wanted), "{message}");
    }
    for text in FOREIGN {
        let message = problem(format!("{text}1 2 3\n"));
        assert!(message.starts_with(&format!("line {}: expected", text.lines().count() + 1)), "{message}");
    }
}

#[test]
fn a_damaged_first_request_is_not_taken_for_a_title() {
    assert!(problem("0.0 0 x 8 1\n1.0 0 16 8 1\n").starts_with("line 1: expected a sector"));
}

#[test]
fn what_is_ambiguous_or_no_trace_is_refused_with_the_cause() {
    assert!(problem("time;op;offset;size\n1.250;R;0;512\n").contains("thousands separator"));
    assert!(problem("time (ms),op,offset,size\n1,R,0,512\n").contains("no column `time`"));
    assert!(problem("time,op,offset,size\n").contains("no reads or writes"));
    assert!(problem("").contains("no reads or writes"));
    assert!(problem("device_id,opcode,offset,length\n7,R,0,512\n").contains("no column `timestamp`"));
    assert!(problem("TIME(s) T SECTOR BYTES LAT\n0.1 R 8 512 5\n").contains("its unit"));
    assert!(problem("hello\n").contains("expected the header"));
    assert!(
        problem(gzip(&[&b"io_traces.csv"[..], &[0; 244], b"ustar  \0"].concat())).contains("tar archive")
    );
    assert!(problem("7,R,0,512,1577808000000626\n7,R,0,512,1.57781E+15\n").contains("lost digits"));
    assert!(problem(b"PK\x03\x04").contains("spreadsheet"));
    assert!(problem(&gzip(CLEAN.as_bytes())[..30]).contains("cut short"));
    assert!(problem(&blktrace(false)[..60]).starts_with("blktrace record 2"));
    let endless = read(std::io::repeat(0), &ReadOptions::default());
    assert!(endless.unwrap_err().to_string().contains("64 KiB"));
}

#[test]
fn of_several_devices_the_busiest_is_used_unless_another_is_chosen() {
    let text = "0.5 0 0 8 1\n1.5 1 8 8 1\n2.5 1 16 8 1\n";
    let offsets = |device: Option<&str>| {
        let trace = read(text.as_bytes(), &ReadOptions { device: device.map(Into::into), ..<_>::default() });
        trace.map(|trace| trace.accesses.iter().map(|access| access.offset).collect::<Vec<_>>())
    };
    assert!(parse(text).unwrap().notes[0].contains("2 devices: 0 (1 requests), 1 (2 requests)"));
    assert_eq!(offsets(None).unwrap(), [4096, 8192]);
    assert_eq!(offsets(Some("0")).unwrap(), [0]);
    assert_eq!(offsets(Some("all")).unwrap(), [0, (1 << 20) + 4096, (1 << 20) + 8192]);
    assert!(offsets(Some("7")).unwrap_err().to_string().contains("no device `7`"));
}

#[test]
fn a_validation_trace_is_closed_loop_and_forgets_the_measured_times() {
    let trace = parse(FOREIGN[4]).unwrap();
    assert_eq!(trace.pacing, Pacing::Closed);
    assert_eq!(parse(FOREIGN[4].replace("15362.0", "1.0")).unwrap(), trace);
}

#[test]
fn damaged_input_gives_an_error_or_a_usable_trace() {
    let mut random = StdRng::seed_from_u64(1);
    let texts = FOREIGN.iter().chain([&CLEAN]).map(|text| text.as_bytes().to_vec());
    for original in texts.chain([blktrace(false)]) {
        for _ in 0..150 {
            let mut input = original.clone();
            for _ in 0..random.random_range(1..4) {
                *input.choose_mut(&mut random).unwrap() = *b"\0\xff\n\",;.-e9 ".choose(&mut random).unwrap();
            }
            let Ok(trace) = parse(&input) else { continue };
            assert!(trace.accesses.is_sorted_by(|a, b| a.time_s <= b.time_s));
            assert!(trace.accesses.iter().all(|access| access.size > 0 && access.time_s.is_finite()));
        }
    }
}

#[test]
fn line_ends_are_counted_once_across_the_chunks_of_a_long_file() {
    for padding in 0..11 {
        let text =
            format!("{}time,op,offset,size\r\n{}bad", " ".repeat(padding), "0,R,0,512\r\n".repeat(7000));
        assert!(problem(text).starts_with("line 7002: "));
    }
}

#[test]
fn an_endless_trace_is_refused_at_its_limit() {
    struct Endless<F>(F, usize);
    impl<F: Fn(usize) -> String> std::io::Read for Endless<F> {
        fn read(&mut self, mut buffer: &mut [u8]) -> std::io::Result<usize> {
            self.1 += 1;
            buffer.write(self.0(self.1).as_bytes())
        }
    }
    let refusal = |start: &str, line: &dyn Fn(usize) -> String| {
        let input = std::io::Read::chain(start.as_bytes(), Endless(line, 0));
        read(input, &ReadOptions { most_requests: Some(20_000), ..<_>::default() }).unwrap_err().to_string()
    };
    assert!(refusal("", &|_| "\n".repeat(9)).contains("no reads or writes"));
    assert!(refusal(CLEAN, &|_| "\n".repeat(4000)).contains("empty lines"));
    assert!(
        refusal(&format!("{CLEAN}2.0,\"R"), &|_| "x\n".repeat(2000))
            .contains("line 4: expected a closing quote")
    );
    // Lines of 16 bytes are never cut by the end of a buffer.
    let rows = |row: &'static str| row.repeat(64);
    assert!(
        refusal(&rows("1.0,R,40960,512\n"), &|_| "1.0,R,40960,512\n".into())
            .contains("more than 20000 requests")
    );
    assert!(
        refusal(&rows("1.5 00000 8 8 1\n"), &|it| format!("1.5 {it:05} 8 8 1\n")).contains("more devices")
    );
}

#[test]
fn the_summary_of_a_newer_blkparse_is_passed_over() {
    let text =
        "8,0 0 1 0.5 41 D R 2048 + 8 [cat]\n\nSkips: 0 forward\nTrace started at Thu Jan  1 17:40:00 2026\n";
    assert_eq!(parse(text).unwrap().accesses.len(), 1);
}
