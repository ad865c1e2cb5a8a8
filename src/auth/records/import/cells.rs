//! Values as spreadsheets and databases write them.

use std::collections::BTreeSet;
use std::str::FromStr;

use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::TimeZone;

use crate::base::clock::Time;
use crate::base::secret::Digest;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    /// 01/02/2027 is 1 February
    Dmy,
    /// 01/02/2027 is January 2
    Mdy,
}

pub fn is_blank(cell: &str) -> bool {
    ["", "null", "\\n", "none", "n/a", "-"].iter().any(|blank| cell.eq_ignore_ascii_case(blank))
}

pub fn hash(cell: &str) -> Result<Digest, String> {
    let digits = cell.trim_matches(['=', '"', '\'']).to_ascii_lowercase();
    let digits = ["\\\\x", "\\x", "0x", "sha256:"]
        .iter()
        .find_map(|mark| digits.strip_prefix(mark))
        .unwrap_or(&digits);
    digits.parse().map_err(|_| match cell.parse::<f64>() {
        Ok(_) => "a spreadsheet has turned the hash into a number; format that column as text".into(),
        Err(_) => "the hash is not SHA-256 in hex (64 digits)".into(),
    })
}

/// `a b`, `a,b`, `a;b`, `{a,b}` or `["a","b"]`.
pub fn list<T: FromStr<Err = String>>(cell: &str) -> Result<Vec<T>, String> {
    let items =
        cell.trim_matches(['{', '}', '[', ']']).split(|c: char| c.is_whitespace() || ",;|".contains(c));
    items.map(|item| item.trim_matches(['"', '\''])).filter(|item| !item.is_empty()).map(str::parse).collect()
}

pub fn flag(cell: &str) -> Result<bool, String> {
    match &*cell.to_lowercase() {
        "true" | "t" | "yes" | "y" | "1" | "1.0" | "x" | "wahr" | "ja" | "vrai" | "oui" => Ok(true),
        "false" | "f" | "no" | "n" | "0" | "0.0" | "falsch" | "nein" | "faux" | "non" => Ok(false),
        _ => Err(format!("`{cell}` is neither true nor false")),
    }
}

/// Whether a status means that the key no longer works.
pub fn is_ended(cell: &str) -> Result<bool, String> {
    match &*cell.to_lowercase() {
        "active" | "enabled" | "valid" => Ok(false),
        "revoked" | "disabled" | "inactive" | "deleted" | "expired" => Ok(true),
        _ => Err(format!("`{cell}` is neither active nor revoked")),
    }
}

/// A time without a zone is in UTC, and a date alone means the start of that day.
pub fn date(cell: &str, order: Option<DateOrder>) -> Result<Option<Time>, String> {
    date_in(cell, order, &TimeZone::UTC)
}

pub fn date_in(cell: &str, order: Option<DateOrder>, zone: &TimeZone) -> Result<Option<Time>, String> {
    const CLEAR: [&str; 13] = [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%d %b %Y",
        "%d %B %Y",
        "%d-%b-%Y",
        "%d-%b-%y",
        "%a, %d %b %Y",
        "%b %d, %Y",
        "%B %d, %Y",
        "%b %d %Y",
        "%B %d %Y",
        "%A, %B %d, %Y",
    ];
    const TIMES: [&str; 7] =
        ["", " %H:%M", " %H:%M:%S%.f", "T%H:%M", "T%H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p"];
    if ["never", "infinity"].iter().any(|never| cell.eq_ignore_ascii_case(never)) {
        return Ok(None);
    }
    match (cell.parse(), cell.parse::<i64>(), cell.len()) {
        // A date alone has no zone.
        (Ok(time), _, 11..) => return Ok(Some(time)),
        (_, Ok(seconds), 10) => return Ok(Some(Time::from_secs(seconds))),
        (_, Ok(millis), 13) => return Ok(Some(Time::from_secs(millis / 1000))),
        _ => {}
    }
    // The usual form in a database, which spares the search below.
    if let (Some(b'-'), false, Ok(civil)) =
        (cell.as_bytes().get(4), cell.contains('+'), cell.parse::<jiff::civil::DateTime>())
        && cell.matches('-').count() == 2
        && let Ok(time) = zone.to_timestamp(civil)
    {
        return Ok(Some(time.into()));
    }
    let by_order: &[&str] = match order {
        Some(DateOrder::Dmy) => &["%d.%m.%Y", "%d/%m/%Y", "%d-%m-%Y"],
        Some(DateOrder::Mdy) => &["%m.%d.%Y", "%m/%d/%Y", "%m-%d-%Y"],
        // Where dates are written with dots, the day comes first.
        None => &["%d.%m.%Y", "%d/%m/%Y", "%d-%m-%Y", "%m/%d/%Y", "%m-%d-%Y"],
    };
    let text = ["Z", "UTC", "GMT"].iter().fold(cell, |text, zone| text.trim_end_matches(zone)).trim();
    let zone = if text.len() < cell.trim().len() { &TimeZone::UTC } else { zone };
    let text = text.replace("9999-12-31", "9999-12-29").replace(['\u{a0}', '\u{202f}'], " ");
    let formats =
        CLEAR.iter().chain(by_order).filter(|date| BrokenDownTime::parse_prefix(date, &text).is_ok());
    let formats = formats.flat_map(|date| TIMES.map(|time| format!("{date}{time}")));
    let formats =
        formats.flat_map(|format| ["", " %:z", " %z", " %:::z"].map(|zone| format!("{format}{zone}")));
    let readings: BTreeSet<_> = formats.filter_map(|format| read_date(&format, &text, zone)).collect();
    match (readings.first(), readings.len()) {
        (Some(time), 1) => Ok(Some(*time)),
        (Some(_), _) => Err(format!(
            "the date `{cell}` is ambiguous: write it as YYYY-MM-DD, or pass --date-order dmy or mdy"
        )),
        (None, _) => Err(format!("`{cell}` is ambiguous or not a date: write it as YYYY-MM-DD")),
    }
}

fn read_date(format: &str, text: &str, zone: &TimeZone) -> Option<Time> {
    let parsed = BrokenDownTime::parse(format, text).ok()?;
    let civil = parsed.to_datetime().ok().filter(|civil| civil.year() >= 1970)?;
    parsed.offset().map_or_else(|| zone.clone(), TimeZone::fixed).to_timestamp(civil).ok().map(Time::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_read_as_people_write_them() {
        let midnight = [
            "2027-01-31",
            "2027/1/31",
            "31.01.2027",
            "31/01/2027",
            "1/31/2027",
            "31 Jan 2027",
            "January 31, 2027",
            "31-Jan-27",
            "1801353600",
        ];
        let afternoon = [
            "2027-01-31 14:30:00+00",
            "2027-01-31 15:30:00.000+01",
            "2027-01-31T14:30",
            "2027-01-31 14:30:00 UTC",
            "1/31/2027 2:30 PM",
            "31.01.2027 16:30 +02:00",
            "Sun, 31 Jan 2027 14:30:00 GMT",
        ];
        for (spellings, time) in
            [(&midnight[..], "2027-01-31T00:00:00Z"), (&afternoon, "2027-01-31T14:30:00Z")]
        {
            spellings.iter().for_each(|cell| assert_eq!(date(cell, None), Ok(time.parse().ok()), "{cell}"));
        }
    }

    #[test]
    fn ambiguous_dates_are_errors_unless_the_order_is_given() {
        for cell in ["01/02/2027", "01-02-2027 10:00", "01/02/27", "46418"] {
            assert!(date(cell, None).unwrap_err().contains("ambiguous"), "{cell}");
        }
        assert_eq!(date("02/02/2027", None), date("2027-02-02", None));
        assert_eq!(date("01/02/2027", Some(DateOrder::Dmy)), date("2027-02-01", None));
        assert_eq!(date("01/02/2027", Some(DateOrder::Mdy)), date("2027-01-02", None));
    }
}
