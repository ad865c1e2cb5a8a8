//! Lengths of time, sizes, rates and address ranges.

use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::base::text::from_text;

/// A length of time above zero, such as `"30s"` or `"7d"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl Period {
    pub const fn secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Period {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<Wait>()? {
            Wait(Duration::ZERO) => Err(format!("`{text}` must be longer than zero")),
            Wait(length) => Ok(Self(length)),
        }
    }
}

/// A length of time that may be zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait(pub Duration);

impl FromStr for Wait {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        const MAX_LENGTH: Duration = Duration::from_secs(100 * 365 * 86_400);
        let length = || {
            let span: jiff::Span = text.trim().parse().ok()?;
            Duration::try_from(span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?).ok()
        };
        let wanted = "a length of time, such as \"30s\", \"10min\", \"12h\" or \"7d\"";
        length().filter(|length| *length <= MAX_LENGTH).map(Self).ok_or(format!("`{text}` is not {wanted}"))
    }
}

/// A warning for a length such as `1,500s`, whose comma is read as a decimal mark.
pub fn doubt_about_comma(text: &str) -> Option<String> {
    let (_, after) = text.split_once(',')?;
    let is_length = text.parse::<Wait>().is_ok() || text.parse::<Rate>().is_ok();
    (is_length && after.bytes().take_while(u8::is_ascii_digit).count() == 3).then(|| {
        format!("`{text}` is read as `{}`, not as `{}`", text.replace(',', "."), text.replace(',', ""))
    })
}

/// Says how long something is in its largest fitting unit, such as "3 min".
pub fn roughly(length: Duration) -> String {
    match length.as_secs() {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// A number of bytes, such as `"10MiB"` or `4096`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, JsonSchema)]
pub struct Size(#[schemars(with = "RawSize")] pub u64);

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a size, such as \"10MiB\"")]
enum RawSize {
    Bytes(u64),
    Text(String),
}

impl Size {
    pub const fn kib(count: u64) -> Self {
        Self(count << 10)
    }

    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub fn bytes(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bytesize::ByteSize(self.0).fmt(f)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match RawSize::deserialize(deserializer)? {
            RawSize::Bytes(bytes) => Ok(Self(bytes)),
            RawSize::Text(text) => match text.trim().parse::<bytesize::ByteSize>() {
                Ok(size) => Ok(Self(size.0)),
                Err(_) => Err(de::Error::custom(format!("`{text}` is not a size, such as \"10MiB\""))),
            },
        }
    }
}

/// So many requests in so much time, such as `"600/min"` or `"100/15min"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub count: NonZeroU32,
    pub period: Duration,
}

impl Rate {
    /// `0.5/s` is one in two seconds. `1.500` is refused, since to many it means 1500.
    fn from_fraction(text: &str, period: Duration) -> Option<Self> {
        let (whole, decimals) = text.split_once('.')?;
        if decimals.len() == 3 && !["", "0"].contains(&whole) {
            return None;
        }
        let exact: f64 = text.parse().ok().filter(|exact| *exact <= f64::from(u32::MAX))?;
        let count = NonZeroU32::new(exact.ceil() as u32)?;
        let seconds = period.as_secs_f64() * f64::from(count.get()) / exact;
        Some(Self { count, period: Duration::try_from_secs_f64(seconds).ok()? })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.period.as_secs_f64();
        let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")];
        let (size, unit) = units.into_iter().find(|(size, _)| seconds % size == 0.0).unwrap_or((1.0, "s"));
        match (seconds / size * 1000.0).round() / 1000.0 {
            1.0 => write!(f, "{}/{unit}", self.count),
            length => write!(f, "{}/{length}{unit}", self.count),
        }
    }
}

impl FromStr for Rate {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_lowercase();
        let rate = || {
            let (count, period) = lower.split_once('/').or_else(|| lower.split_once(" per "))?;
            let one = if period.trim().starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
            let Period(period) = format!("{one}{}", period.trim()).parse().ok()?;
            let count = count.trim();
            let rate = match count.parse() {
                Ok(count) => Self { count, period },
                Err(_) => Self::from_fraction(count, period)?,
            };
            (rate.period.as_secs() <= 366 * 86_400).then_some(rate)
        };
        rate().ok_or(format!(
            "`{text}` is not a rate above zero, such as \"10/s\", \"600/min\" or \"100/15min\""
        ))
    }
}

/// An address range in CIDR form, or a single address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Network(IpNet);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        match (self.0, address.to_canonical()) {
            // A range may be written in IPv4-mapped form.
            (IpNet::V6(range), IpAddr::V4(v4)) => {
                range.prefix_len() >= 96 && range.contains(&v4.to_ipv6_mapped())
            }
            (range, address) => range.contains(&address),
        }
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.contains(other.0.network()) && self.contains(other.0.broadcast())
    }
}

impl FromStr for Network {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let range = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        range.map(Self).map_err(|_| format!("`{text}` is not an address or a range, such as \"10.1.0.0/16\""))
    }
}

impl Serialize for Network {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl Serialize for Wait {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}s", self.0.as_secs()))
    }
}

from_text!(Period);
from_text!(Wait);
from_text!(Rate);
from_text!(Network);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_read_as_written() {
        for (text, count, seconds) in [
            ("10/s", 10, 1),
            ("600/min", 600, 60),
            ("100/15min", 100, 900),
            (" 5 / hour", 5, 3600),
            ("2/d", 2, 86_400),
            ("10 per second", 10, 1),
            ("600/Min", 600, 60),
            ("0.5/s", 1, 2),
            ("1.5/min", 2, 80),
        ] {
            let rate: Rate = text.parse().unwrap();
            assert_eq!((rate.count.get(), rate.period.as_secs()), (count, seconds), "{text}");
        }
        for text in
            ["0/s", "10", "10/0s", "-1/s", "1/fortnight", "1/", "1.500/s", "1,500/s", "0.0/s", "-0.5/s"]
        {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn mapped_addresses_are_their_ipv4_selves() {
        let holds =
            |range: &str, address: &str| range.parse::<Network>().unwrap().contains(address.parse().unwrap());
        assert!(holds("10.0.0.0/8", "::ffff:10.1.2.3"));
        assert!(holds("::ffff:10.0.0.0/104", "10.1.2.3"));
        assert!(!holds("::/0", "10.1.2.3"));
        assert!(!holds("10.1.2.4", "10.1.2.3"));
    }
}
