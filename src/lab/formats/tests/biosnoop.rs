use super::{native, parse, problem};

const WANTED: &str = "time,op,offset,size\n0.000000,R,512,1048576\n0.500000,W,4096,4096\n";

/// The Python tool's lines, in its own widths, for the two requests of `WANTED`. The first takes two
/// seconds, so it ends last, and its size touches what follows it.
fn python(pattern: bool, queue: bool) -> [String; 3] {
    let line = |[time, name, process, disk, op, sector, bytes, kind, queued, latency]: [&str; 10]| {
        let kind = if pattern { format!("{kind} ") } else { String::new() };
        let queued = if queue { format!("{queued:>7} ") } else { String::new() };
        format!(
            "{time:11} {name:14} {process:7} {disk:9} {op} {sector:10} {bytes:7}{kind}{queued}{latency:>7}\n"
        )
    };
    [
        ["TIME(s)", "COMM", "PID", "DISK", "T", "SECTOR", "BYTES", "P", "QUE(ms)", "LAT(ms)"],
        ["0.000000", "Web Content 2", "41", "sda", "W", "8", "4096", "R", "0.01", "1.00"],
        ["1.499000", "", "42", "sda", "R", "1", "1048576", "S", "1000.00", "2000.00"],
    ]
    .map(line)
}

#[test]
fn every_option_gives_the_requests_as_they_were_issued_with_or_without_the_header() {
    for (pattern, queue) in [(false, false), (true, false), (false, true), (true, true)] {
        let lines = python(pattern, queue);
        for text in [lines.concat(), lines[1..].concat()] {
            assert_eq!(native(&text), WANTED, "{text}");
            let trace = parse(&text).unwrap();
            assert_eq!((trace.accesses[0].stream, trace.accesses[1].stream, trace.notes.len()), (42, 41, 0));
        }
    }
}

#[test]
fn libbpfs_flags_wrapped_times_and_times_of_day_are_understood() {
    let rows = |header: &str, [first, second]: [&str; 2]| {
        format!(
            "{header} COMM PID DISK T SECTOR BYTES QUE(ms) LAT(ms)\n\
             {second} a 1 sda FWS 8 4096 -1.000 0.000\n{second} a 1 sda FF -1 0 -1.000 0.100\n\
             {second} a 1 sda DS 64 4096 0.001 0.100\n{first} b 2 sda RAM 1 1048576 0.001 0.000\n"
        )
    };
    assert_eq!(native(rows("TIME(s)", ["-0.500000", "0.000000"])), WANTED);
    let gap_s = |text: String| {
        let accesses = parse(text).unwrap().accesses;
        (accesses[1].time_s - accesses[0].time_s, accesses[0].size)
    };
    let (wrapped_s, size) = gap_s(rows("TIME(s)", ["18446744073.209552", "0.000000"]));
    assert!((wrapped_s - 0.5).abs() < 1e-5 && size == 1 << 20);
    assert_eq!(gap_s(rows("TIMESTAMP", ["00:00:00.250", "23:59:59.750"])), (0.5, 4096));
}

#[test]
fn what_the_tracer_missed_is_left_out_and_counted() {
    let [header, first, second] = python(false, false);
    let text = format!(
        "1 warning generated.\n{header}{first}Possibly lost 3 samples\nlost 4 events on CPU #1\n\
         0.1 ?  0   R 0 4096 0.50\n0.2 ? 0 <unknown> R 0 4096 0.50\n\
         0.3 kworker/0:1 9 sda R 18446744073709551615 8 0.50\n{header}^C{second}^C\n"
    );
    assert_eq!(native(&text), WANTED);
    let notes = parse(&text).unwrap().notes.join("; ");
    assert!(notes.contains("3 requests with no disk") && notes.contains("lost 7 events"), "{notes}");
}

#[test]
fn output_without_addresses_is_refused_with_a_way_to_get_them() {
    for header in
        ["TIME(ms) COMM PID LAT(ms)", "TIME(ms) DISK COMM PID LAT(ms)", "TIME(ms) DISK ID COMM PID LAT(ms)"]
    {
        let message = problem(format!("Attaching 4 probes...\n{header}\n611 sda bash 4179 10\n"));
        assert!(message.starts_with("line 2: ") && message.contains("block_rq_issue"), "{message}");
    }
}
