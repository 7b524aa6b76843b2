//! Starts scheduler extensions when they are due.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Delivery;
use super::timetable::{Minutes, Times};
use crate::base::error::{Error, Result};
use crate::base::text::quoted;
use crate::catalog::Extension;
use crate::protocol::{Dialect, Event, Kind};
use crate::run::{Call, Report, Setup, Shared};

pub(super) struct Task {
    /// 0 for an extension's own schedule.
    id: u32,
    times: Times,
    extension: Extension,
}

fn own_times(extension: &Extension, dialect: Dialect) -> Result<Times> {
    Times::parse(&extension.manifest().task_time, "", dialect)
        .map_err(|problem| Error::malformed(extension.path(), None, format!("its task time: {problem}")))
}

/// What is wrong with an extension's own schedule, or likely not meant.
pub(super) fn doubt_about_times(extension: &Extension, dialect: Dialect) -> Option<String> {
    let (own, other) = (own_times(extension, dialect), own_times(extension, Dialect::Bergamot));
    let (times, advice) = (&extension.manifest().task_time, "It is written for --dialect bergamot");
    // `*;08:00` is the usual way to ask NZBGet for both.
    let has_fields = times.matches(';').count() > 1 && times.split(';').filter(|it| it.trim() == "*").count() > 1;
    match (own, other) {
        (Err(error), Ok(_)) => Some(format!("{error}. {advice}")),
        (Err(error), Err(_)) => Some(error.to_string()),
        (Ok(own), Ok(other)) if own != other && has_fields => {
            Some(format!("to NZBGet, each * in its task time {} means a run at start-up. {advice}", quoted(times)))
        }
        (Ok(_), _) => None,
    }
}

/// One mistake costs only its own task.
pub(super) fn tasks(setup: &Setup, dialect: Dialect) -> Vec<Result<Task>> {
    let (config, catalog) = (&setup.config, setup.catalog());
    let names = config.extensions_for("");
    let own = catalog
        .extensions()
        .iter()
        .filter(|it| it.handles(Kind::Scheduler) && names.iter().any(|name| it.answers_to(name)));
    let mut tasks: Vec<_> =
        own.map(|it| Ok(Task { id: 0, times: own_times(it, dialect)?, extension: it.clone() })).collect();

    for (id, group) in (1..).zip(config.numbered("Task", &["Time", "WeekDays", "Command", "Param"])) {
        let key = |field| format!("{group}.{field}");
        if !config.text(&key("Command")).eq_ignore_ascii_case("Script") {
            continue;
        }
        tasks.extend(config.list(&key("Param")).iter().map(|name| {
            let times = Times::parse(&config.text(&key("Time")), &config.text(&key("WeekDays")), dialect);
            let extension = catalog.get(name).filter(|extension| extension.handles(Kind::Scheduler)).cloned();
            Ok(Task {
                id,
                times: times.map_err(|problem| config.complain(&key("Time"), &problem))?,
                extension: extension
                    .ok_or_else(|| config.complain(&key("Param"), &format!("{name} is no scheduler extension")))?,
            })
        }));
    }
    tasks
}

pub(crate) async fn run_schedule(shared: Arc<Shared>, mut on_report: impl FnMut(Report)) {
    let (mut runs, mut running) = (JoinSet::new(), HashSet::new());
    let (mut minutes, mut last_tick) = (Minutes::starting(Timestamp::now()), Instant::now());
    let mut last_setup: Option<Arc<Setup>> = None;
    while !shared.shutdown.is_cancelled() {
        let (now, zone, setup) = (Timestamp::now(), TimeZone::system(), shared.setup());
        let elapsed = std::mem::replace(&mut last_tick, Instant::now()).elapsed();
        let begun = minutes.advance(now, SignedDuration::try_from(elapsed).unwrap_or_default());
        let (is_start, is_reloaded) =
            (last_setup.is_none(), last_setup.as_ref().is_none_or(|last| !Arc::ptr_eq(last, &setup)));

        for task in tasks(&setup, shared.dialect) {
            let Task { id, times, extension } = match task {
                Ok(task) => task,
                Err(error) if is_reloaded => {
                    tracing::error!("{error}");
                    continue;
                }
                Err(_) => continue,
            };
            let name = extension.name().to_owned();
            let is_due = begun.iter().any(|minute| times.is_due(*minute, &zone))
                || (is_start && times.is_due_at_start(now, &zone));
            if !is_due {
                continue;
            }
            if !running.insert(name.clone()) {
                tracing::warn!(extension = name, "due, but still running");
                continue;
            }
            let call = Call::new(&shared, move |session| {
                Delivery::of_event(session, &extension, &Event::Scheduler(id)).run(session)
            });
            runs.spawn(async move { (name, call.await) });
        }
        last_setup = Some(setup);

        let next_minute =
            tokio::time::sleep(Duration::from_millis((60_020 - now.as_millisecond().rem_euclid(60_000)) as u64));
        tokio::pin!(next_minute);
        loop {
            let is_shutting_down = shared.shutdown.is_cancelled();
            let (name, result) = tokio::select! {
                Some(Ok(ended)) = runs.join_next() => ended,
                () = &mut next_minute, if !is_shutting_down => break,
                () = shared.shutdown.cancelled(), if !is_shutting_down => continue,
                else => break,
            };
            running.remove(&name);
            result.map_or_else(|error| tracing::error!(extension = name, "{error}"), &mut on_report);
        }
    }
}
