//! Single values, as programs and spreadsheets write them.

use super::Op;
use super::error::expected;

/// The character between a number's whole part and its fraction. The other one may group digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mark {
    Point,
    Comma,
}

impl Mark {
    /// The mark that `text` must have been written with, if only one makes it a number.
    pub fn shown_by(text: &str) -> Option<Self> {
        match (Self::Point.plain(text), Self::Comma.plain(text)) {
            (Some(_), None) => Some(Self::Point),
            (None, Some(_)) => Some(Self::Comma),
            _ => None,
        }
    }

    /// `text` with a decimal point and without grouping, if it is a number.
    fn plain(self, text: &str) -> Option<String> {
        let (mark, grouping) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        let (whole, fraction) =
            text.split_once(mark).map_or((text, None), |(whole, rest)| (whole, Some(rest)));
        let mut groups = whole.split([grouping, ' ', '\u{a0}', '\u{202f}', '\'', '’']);
        let mut plain = groups.next()?.to_owned();
        let may_group = (1..=3).contains(&plain.len()) && !plain.starts_with('0');
        for group in groups {
            if !may_group || group.len() != 3 {
                return None;
            }
            plain.push_str(group);
        }
        if let Some(fraction) = fraction {
            plain.extend([".", fraction]);
        }
        plain.parse::<f64>().is_ok().then_some(plain)
    }

    /// A time, in the unit that `what` names.
    pub fn time(self, text: &str, what: &str) -> Result<f64, String> {
        const LATEST: f64 = 1e19;
        let direct = if self == Self::Point { text.parse().ok() } else { None };
        let value = direct.or_else(|| self.plain(text)?.parse().ok());
        value.filter(|value| (0.0..LATEST).contains(value)).ok_or_else(|| expected(what, text))
    }

    /// A whole number. One whose last digits a spreadsheet has rounded away is refused.
    pub fn whole(self, text: &str, what: &str) -> Result<u64, String> {
        if let Ok(value) = text.parse() {
            return Ok(value);
        }
        let wrong = || expected(what, text);
        let plain = self.plain(text).ok_or_else(wrong)?;
        let (mantissa, exponent) = plain.split_once(['e', 'E']).unwrap_or((&plain, "0"));
        let exponent: usize = exponent.parse().map_err(|_| wrong())?;
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let Some((digits, rest)) = fraction.split_at_checked(exponent) else {
            return Err(format!("{}, which has lost digits; export the column as whole numbers", wrong()));
        };
        if rest.bytes().any(|digit| digit != b'0') {
            return Err(wrong());
        }
        format!("{whole}{digits}").parse().map_err(|_| wrong())
    }
}

pub(super) fn op(text: &str) -> Result<Op, String> {
    let is = |names: [&str; 2]| names.iter().any(|name| text.eq_ignore_ascii_case(name));
    if is(["r", "read"]) {
        Ok(Op::Read)
    } else if is(["w", "write"]) {
        Ok(Op::Write)
    } else {
        Err(expected("the op R or W", text))
    }
}

/// What the kernel's flags, such as `RA` or `FWS`, make a request. A discard or a bare flush is neither.
pub(super) fn op_of_flags(flags: &str) -> Option<Op> {
    match (flags.contains('D'), flags.contains('R'), flags.contains('W')) {
        (false, true, _) => Some(Op::Read),
        (false, _, true) => Some(Op::Write),
        _ => None,
    }
}

/// A whole number as a program prints it.
pub(super) fn digits(text: &str, what: &str) -> Result<u64, String> {
    text.parse().map_err(|_| expected(what, text))
}

/// Counts a clock's ticks from the first that it is shown, as they are too many for a float.
#[derive(Default)]
pub(super) struct Ticks(Option<u64>);

impl Ticks {
    pub fn elapsed_s(&mut self, tick: u64, per_second: f64) -> f64 {
        (i128::from(tick) - i128::from(*self.0.get_or_insert(tick))) as f64 / per_second
    }
}
