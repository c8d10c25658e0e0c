//! The HTML around the pictures. Text gets onto a page only through [`Page`], which escapes it.

use super::charts::Svg;
use crate::cli::status::Topic;
use crate::console::text::plain;
use std::fmt::Write;

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222931; background: #fff; max-width: 1060px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.1em; color: #59636e; margin: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin: 1.5em 0 0 }
p { margin: .3em 0; color: #59636e }
.verdict { font-size: 1.35em; line-height: 1.3; color: inherit }
.pair { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)); gap: 0 20px }
figure { margin: .5em 0 0 }
figcaption { font-weight: 600; text-align: center }
svg { width: 100%; height: auto }
.wide { overflow-x: auto; margin-top: 1em }
.wide svg { min-width: 720px }
table { border-collapse: collapse; width: 100%; font-size: .9em; font-variant-numeric: tabular-nums }
th, td { padding: .2em .5em; text-align: right; border-bottom: 1px solid #e8ebee }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 9em }
.words td, .words th { text-align: left; white-space: normal; overflow-wrap: anywhere; vertical-align: top }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .25em 1.5em; font-size: 1.15em; margin: .8em 0 }
dt { grid-column: 1; font-weight: 600 }
dd { grid-column: 2; margin: 0; overflow-wrap: anywhere }
details { margin-top: 1em }
summary { cursor: pointer; font-weight: 600; color: #59636e }
</style>"#;

fn escape(text: &str) -> String {
    plain(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub(super) struct Page(String);

impl Page {
    pub fn about(name: &str) -> Self {
        let mut page = Self(format!("{HEAD}\n"));
        page.element("title", "", &format!("annealfs: {name}"));
        page.element("h1", "", &format!("annealfs report on {name}"));
        page
    }

    fn element(&mut self, tag: &'static str, attributes: &'static str, text: &str) {
        let _ = writeln!(self.0, "<{tag}{attributes}>{}</{tag}>", escape(text));
    }

    pub fn verdict(&mut self, text: &str) {
        self.element("p", " class=\"verdict\"", text);
    }

    pub fn answers(&mut self, topics: Vec<Topic>) {
        self.0 += "<dl>";
        for (heading, lines) in topics.into_iter().filter(|(_, lines)| !lines.is_empty()) {
            self.element("dt", "", heading);
            lines.iter().for_each(|line| self.element("dd", "", line));
        }
        self.0 += "</dl>\n";
    }

    /// What `fill` writes is shown only to a reader who opens it.
    pub fn fold<T>(&mut self, title: &str, fill: impl FnOnce(&mut Self) -> T) -> T {
        self.0 += "<details>";
        self.element("summary", "", title);
        let filled = fill(self);
        self.0 += "</details>\n";
        filled
    }

    pub fn paragraph(&mut self, text: &str) {
        self.element("p", "", text);
    }

    pub fn section(&mut self, heading: &str, introduction: &str) {
        self.element("h2", "", heading);
        self.paragraph(introduction);
    }

    /// Side by side where there is room, each under its caption.
    pub fn figures(&mut self, figures: impl IntoIterator<Item = (String, Svg)>) {
        self.0 += "<div class=\"pair\">";
        for (caption, Svg(picture)) in figures {
            let _ =
                writeln!(self.0, "<figure><figcaption>{}</figcaption>{picture}</figure>", escape(&caption));
        }
        self.0 += "</div>\n";
    }

    pub fn wide_figure(&mut self, Svg(picture): Svg) {
        let _ = writeln!(self.0, "<div class=\"wide\">{picture}</div>");
    }

    /// A name and then figures in each row.
    pub fn table<const N: usize>(&mut self, heads: [&str; N], rows: impl Iterator<Item = [String; N]>) {
        self.any_table("wide", heads, rows);
    }

    /// Sentences in every cell.
    pub fn table_of_words<const N: usize>(
        &mut self,
        heads: [&str; N],
        rows: impl Iterator<Item = [String; N]>,
    ) {
        self.any_table("wide words", heads, rows);
    }

    fn any_table<const N: usize>(
        &mut self,
        class: &str,
        heads: [&str; N],
        rows: impl Iterator<Item = [String; N]>,
    ) {
        let _ = write!(self.0, "<div class=\"{class}\"><table>\n<tr>");
        heads.iter().for_each(|head| self.element("th", "", head));
        for row in rows {
            self.0 += "</tr><tr>";
            row.iter().for_each(|cell| self.element("td", "", cell));
        }
        self.0 += "</tr></table></div>\n";
    }

    pub fn finish(self) -> String {
        self.0 + "</html>\n"
    }
}
