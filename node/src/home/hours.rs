//! A part of each day, such as `08:00-23:00`.

use std::fmt;

use chrono::{Local, NaiveTime};
use serde::Deserialize;

/// It goes over midnight if it ends before it begins.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Hours(NaiveTime, NaiveTime);

impl Hours {
    /// In this machine's time zone.
    pub(crate) fn are_now(self) -> bool {
        self.contain(Local::now().time())
    }

    fn contain(self, time: NaiveTime) -> bool {
        if self.0 < self.1 { self.0 <= time && time < self.1 } else { self.0 <= time || time < self.1 }
    }
}

impl TryFrom<String> for Hours {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let time =
            |text: &str| NaiveTime::parse_from_str(&text.trim().replace("24:00", "00:00"), "%H:%M").ok();
        let hours = text.split_once(['-', '–']).and_then(|(from, to)| Some(Self(time(from)?, time(to)?)));
        hours.ok_or("not a part of the day, like \"08:00-23:00\"")
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.0.format("%H:%M"), self.1.format("%H:%M"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_include_their_start_and_may_pass_midnight() {
        let within = |text: &str| {
            let hours = Hours::try_from(text.to_owned()).unwrap();
            [0, 7, 8, 22, 23].map(|hour| hours.contain(NaiveTime::from_hms_opt(hour, 0, 0).unwrap()))
        };
        assert_eq!(within("8:00-23:00"), [false, false, true, true, false]);
        assert_eq!(within("22:00 - 08:00"), [true, true, false, true, true]);
        assert_eq!(within("00:00-24:00"), [true; 5]);
        assert!(
            ["8-23", "08:00", "25:00-01:00"].iter().all(|text| Hours::try_from(text.to_string()).is_err())
        );
    }
}
