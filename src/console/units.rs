//! Sizes and durations as people write and read them.

use std::time::Duration;

fn split_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..digits].parse().ok()?, text[digits..].trim_start()))
}

/// Reads `4096`, `64K`, `1.5G` or `2TiB`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let expected = || format!("`{text}` is not a size; write a number with K, M, G or T, such as 64M");
    let (number, unit) = split_number(text).ok_or_else(expected)?;
    let power = match unit.to_ascii_uppercase().as_str() {
        "" | "B" => 0,
        "K" | "KB" | "KIB" => 1,
        "M" | "MB" | "MIB" => 2,
        "G" | "GB" | "GIB" => 3,
        "T" | "TB" | "TIB" => 4,
        _ => return Err(expected()),
    };
    let bytes = number * 1024f64.powi(power);
    if bytes < (1u64 << 62) as f64 { Ok(bytes as u64) } else { Err(format!("`{text}` is too large")) }
}

/// Reads `30`, `2s`, `1.5m` or `6h`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const LONGEST_S: f64 = 366.0 * 86_400.0;
    let expected = || format!("`{text}` is not a duration; write a number with s, m or h, such as 10m");
    let (number, unit) = split_number(text).ok_or_else(expected)?;
    let seconds = match unit {
        "ms" => number / 1000.0,
        "" | "s" => number,
        "m" | "min" => number * 60.0,
        "h" => number * 3600.0,
        _ => return Err(expected()),
    };
    if seconds <= LONGEST_S {
        Ok(Duration::from_secs_f64(seconds))
    } else {
        Err(format!("`{text}` is over a year"))
    }
}

/// Writes a size such as `1.50 GiB`.
pub fn format_size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// Writes a duration such as `80 ms` or `3.5 s`.
pub fn format_ms(time_ms: f64) -> String {
    if time_ms < 999.5 { format!("{time_ms:.0} ms") } else { format_seconds(time_ms / 1000.0) }
}

/// Writes a duration such as `3.5 s` or `12 min`.
pub fn format_seconds(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{seconds:.1} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        ..172_800.0 => format!("{:.1} h", seconds / 3600.0),
        _ => format!("{:.0} days", seconds / 86_400.0),
    }
}
