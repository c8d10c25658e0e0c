//! Results as Markdown on standard output.

use anyhow::Result;
use std::fmt::Display;
use std::io::{self, Write};

#[derive(Default)]
pub struct Report {
    pub failed_claims: Vec<&'static str>,
}

impl Report {
    pub fn line(&self, text: impl Display) -> Result<()> {
        Ok(writeln!(io::stdout(), "{text}")?)
    }

    /// Starts a table whose first column is a name and whose others are figures.
    pub fn table(&self, columns: &[&str]) -> Result<()> {
        self.line(format!("\n| {} |\n|---|{}", columns.join(" | "), "--:|".repeat(columns.len() - 1)))
    }

    pub fn row(&self, cells: &[&dyn Display]) -> Result<()> {
        let cells: Vec<String> = cells.iter().map(ToString::to_string).collect();
        self.line(format!("| {} |", cells.join(" | ")))
    }

    pub fn claim(&mut self, conclusion: &'static str, holds: bool) -> Result<()> {
        self.failed_claims.extend((!holds).then_some(conclusion));
        self.line(format!("\n{}: {conclusion}", if holds { "Holds" } else { "FAILS" }))
    }
}

/// A figure, and its share of the `original`.
pub fn with_share(figure: f64, decimals: usize, original: f64) -> String {
    format!("{figure:.decimals$} ({:.0}%)", 100.0 * figure / original)
}
