//! When tasks are due. Pure: the time and the zone are handed in.

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use crate::base::text::{self, quoted};
use crate::protocol::Dialect;

/// When the wall clock and the steady clock differ by more than this, the wall clock was set or the machine slept.
const JUMP: SignedDuration = SignedDuration::from_secs(90);
/// After a longer jump back, the clock was plainly wrong before, and waiting to catch up with it would be worse.
const LONGEST_WAIT: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    StartUp,
    Hourly(i8),
    Daily(i8, i8),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Times {
    moments: Vec<Moment>,
    /// Monday is 1. Empty means every day.
    week_days: Vec<i8>,
}

impl Times {
    /// Reads `04:30, *:15, *` and `1-5,7`.
    pub(super) fn parse(times: &str, week_days: &str, dialect: Dialect) -> Result<Self, String> {
        let (times, week_days) = match times.rsplit_once(';').filter(|_| dialect.rules().task_time_has_days) {
            // Of several fields before the time, the last is the days, as in cron.
            Some((days, times)) if !days.contains(':') => (times, days.rsplit(';').next().unwrap_or_default()),
            _ => (times, week_days),
        };
        let moments = text::list(times).map(|time| {
            parse_moment(time).ok_or_else(|| {
                format!("{} is not a time; use HH:MM, *:MM for each hour, or * for start-up", quoted(time))
            })
        });
        let days = text::list(week_days).filter(|days| *days != "*").map(|days| {
            let (first, last) = days.split_once('-').unwrap_or((days, days));
            let range = number(first, 1, 7).zip(number(last, 1, 7)).filter(|(first, last)| first <= last);
            range
                .map(|(first, last)| first..=last)
                .ok_or_else(|| format!("{} is not week days; use 1-5,7, where Monday is 1", quoted(days)))
        });
        let week_days = days.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect();
        Ok(Self { moments: moments.collect::<Result<_, _>>()?, week_days })
    }

    fn is_its_day(&self, now: Timestamp, zone: &TimeZone) -> bool {
        self.week_days.is_empty() || self.week_days.contains(&zone.to_datetime(now).weekday().to_monday_one_offset())
    }

    pub(super) fn is_due_at_start(&self, now: Timestamp, zone: &TimeZone) -> bool {
        self.moments.contains(&Moment::StartUp) && self.is_its_day(now, zone)
    }

    /// A daily time that daylight saving skips is due an hour later. One that it repeats is due the first time.
    pub(super) fn is_due(&self, minute: Timestamp, zone: &TimeZone) -> bool {
        let local = zone.to_datetime(minute);
        let is_now = |moment: &Moment| match *moment {
            Moment::StartUp => false,
            Moment::Hourly(at) => local.minute() == at,
            Moment::Daily(hour, at) => {
                zone.to_timestamp(local.date().at(hour, at, 0, 0)).is_ok_and(|due| due == minute)
            }
        };
        self.moments.iter().any(is_now) && self.is_its_day(minute, zone)
    }
}

fn number(text: &str, least: i8, most: i8) -> Option<i8> {
    text.trim().parse().ok().filter(|number| (least..=most).contains(number))
}

fn parse_moment(text: &str) -> Option<Moment> {
    match text.split_once(':').map(|(hour, minute)| (hour.trim(), number(minute, 0, 59))) {
        None => (text == "*").then_some(Moment::StartUp),
        Some(("*", minute)) => Some(Moment::Hourly(minute?)),
        Some((hour, minute)) => Some(Moment::Daily(number(hour, 0, 23)?, minute?)),
    }
}

/// Hands out each minute once, whatever is done to the clock.
pub(super) struct Minutes {
    last_seen: Timestamp,
    handed_out_to: Timestamp,
}

impl Minutes {
    pub(super) fn starting(now: Timestamp) -> Self {
        Self { last_seen: now, handed_out_to: now }
    }

    /// The minutes that have begun since the last call, which was `elapsed` ago by the steady clock.
    pub(super) fn advance(&mut self, now: Timestamp, elapsed: SignedDuration) -> Vec<Timestamp> {
        let jump = now.duration_since(std::mem::replace(&mut self.last_seen, now)) - elapsed;
        if (jump > JUMP && now > self.handed_out_to) || self.handed_out_to.duration_since(now) > LONGEST_WAIT {
            self.handed_out_to = now;
        }
        let minutes = self.handed_out_to.as_second().div_euclid(60) + 1..=now.as_second().div_euclid(60);
        self.handed_out_to = self.handed_out_to.max(now);
        minutes.filter_map(|minute| Timestamp::from_second(minute * 60).ok()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The local times at which something is due in Berlin, in the days from `start`.
    fn due(times: &str, week_days: &str, dialect: Dialect, start: &str, days: i64) -> Vec<String> {
        let (times, zone) =
            (Times::parse(times, week_days, dialect).unwrap(), TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap());
        let (start, span) = (start.parse::<Timestamp>().unwrap(), SignedDuration::from_hours(24 * days));
        let minutes =
            Minutes::starting(start).advance(start + span, span).into_iter().filter(|it| times.is_due(*it, &zone));
        minutes.map(|minute| minute.to_zoned(zone.clone()).strftime("%a %H:%M %Z").to_string()).collect()
    }

    #[test]
    fn times_are_local_and_keep_to_their_days() {
        let week = |times, days, dialect| due(times, days, dialect, "2026-06-01T00:00Z", 7);
        assert_eq!(
            week(" 8:00 ; 23:59,*", "2, 6-6", Dialect::Nzbget),
            ["Tue 08:00 CEST", "Tue 23:59 CEST", "Sat 08:00 CEST", "Sat 23:59 CEST"]
        );
        assert_eq!(week("6-7;08:00", "", Dialect::Bergamot), ["Sat 08:00 CEST", "Sun 08:00 CEST"]);
        assert_eq!(week("*;*;*;*;08:00", "", Dialect::Bergamot).len(), 7);
        assert_eq!(week("*:15", "", Dialect::Nzbget).len(), 7 * 24);
    }

    #[test]
    fn the_dialects_differ_on_a_semicolon() {
        let starts = |dialect| {
            Times::parse("*;*;*;*;08:00", "", dialect).unwrap().is_due_at_start(Timestamp::UNIX_EPOCH, &TimeZone::UTC)
        };
        assert!(starts(Dialect::Nzbget) && !starts(Dialect::Bergamot));
        assert!(Times::parse("1-5;08:00", "", Dialect::Nzbget).unwrap_err().starts_with("\"1-5\" is not a time"));
        for (times, days) in [("24:00", ""), ("8", ""), ("*:60", ""), ("8:00", "0"), ("8:00", "5-1")] {
            assert!(Times::parse(times, days, Dialect::Nzbget).is_err(), "{times} {days}");
        }
    }

    #[test]
    fn daylight_saving_neither_skips_nor_repeats_a_daily_task() {
        assert_eq!(due("02:30", "", Dialect::Nzbget, "2026-03-28T12:00Z", 1), ["Sun 03:30 CEST"]);
        assert_eq!(due("02:30", "", Dialect::Nzbget, "2026-10-24T12:00Z", 1), ["Sun 02:30 CEST"]);
        assert_eq!(due("*:30", "", Dialect::Nzbget, "2026-10-24T12:00Z", 1).len(), 24);
    }

    #[test]
    fn a_jump_of_the_clock_replays_nothing() {
        let (start, minute) = ("2026-06-01T12:00:01Z".parse::<Timestamp>().unwrap(), SignedDuration::from_mins(1));
        let mut minutes = Minutes::starting(start);
        let mut count = |at: i32| minutes.advance(start + minute * at, minute).len();
        assert_eq!([count(1), count(600), count(601)], [1, 0, 1], "forwards");
        assert_eq!([count(598), count(599), count(600), count(601), count(602)], [0, 0, 0, 0, 1], "backwards");
        assert_eq!([count(-9000), count(-8999)], [0, 1], "far backwards");
    }
}
