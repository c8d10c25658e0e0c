//! What the benchmarks share.

use std::io::{self, Write};

/// A part of a benchmark, which writes its figures.
pub type Part = fn(&mut dyn Write) -> io::Result<()>;

/// The parts that the command line names, or all of them.
pub fn chosen<'a, T: Copy>(parts: &[(&'a str, T)]) -> io::Result<Vec<(&'a str, T)>> {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let names: Vec<&str> = parts.iter().map(|part| part.0).collect();
    if let Some(unknown) = words.iter().find(|word| !names.contains(&word.as_str())) {
        return Err(io::Error::other(format!(
            "there is no part `{unknown}`; choose from {}",
            names.join(", ")
        )));
    }
    Ok(parts
        .iter()
        .copied()
        .filter(|(name, _)| words.is_empty() || words.iter().any(|word| word == name))
        .collect())
}

pub fn run_chosen(parts: &[(&str, Part)]) -> io::Result<()> {
    let mut out = io::stdout();
    for (_, part) in chosen(parts)? {
        part(&mut out)?;
        writeln!(out)?;
    }
    Ok(())
}

/// The value that `share` of `values` do not exceed.
pub fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}
