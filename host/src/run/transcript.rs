//! Turns a run's output into log entries, directives and denials, as it arrives.

use super::denials::Denials;
use super::live::LiveLog;
use super::{Fate, Job, LogHandler, Report};
use crate::base::os_text;
use crate::base::text::quoted;
use crate::policy::Secrets;
use crate::protocol::{Directive, Level, Line, LogEntry, Occasion};
use crate::runtime::{Abort, Guard, Limit, Lines, Refusal, Sink, Stream};

/// What a line costs beside its text, so that a flood of short lines counts too.
const LINE_OVERHEAD: u64 = 32;

/// Takes a program's stdout. It may block, but not once the guard has stopped the run.
pub(crate) type Answer = Box<dyn FnMut(&[u8], &Guard) + Send>;

pub(super) struct Transcript {
    extension: String,
    /// `None` for a plain program.
    occasion: Option<Occasion>,
    answer: Option<Answer>,
    is_sandboxed: bool,
    guard: Guard,
    on_log: Option<LogHandler>,
    pub(super) live: Option<LiveLog>,
    secrets: Secrets,
    /// For stdout and stderr.
    lines: [Option<Lines>; 2],
    log: Vec<LogEntry>,
    /// How much more of the extension's own log and directives is kept.
    room: u64,
    omitted: u64,
    directives: Vec<Directive>,
    denials: Denials,
}

impl Transcript {
    pub(super) fn new(job: &mut Job, guard: Guard, on_log: Option<LogHandler>) -> Self {
        let lines = || Some(Lines::new(guard.limits().amount(Limit::Line)));
        Self {
            extension: job.name.clone(),
            occasion: job.protocol.as_ref().map(|protocol| protocol.occasion),
            answer: job.answer.take(),
            is_sandboxed: job.runtime.is_sandboxed(),
            on_log,
            live: None,
            secrets: job.secrets.clone(),
            lines: [lines(), lines()],
            log: Vec::new(),
            room: guard.limits().amount(Limit::Log),
            omitted: 0,
            directives: Vec::new(),
            denials: Denials::new(job),
            guard,
        }
    }

    fn announce(&mut self, level: Level, text: &str) -> LogEntry {
        let entry = LogEntry::new(level, &self.secrets.mask(text));
        tracing::debug!(%level, "{}", entry.text);
        self.live.iter_mut().for_each(|live| live.add(&entry));
        if let Some(handler) = &self.on_log {
            handler(&self.extension, &entry);
        }
        entry
    }

    /// Adds a line of nzbox's own.
    pub(super) fn remark(&mut self, level: Level, text: &str) {
        let entry = self.announce(level, text);
        self.log.push(entry);
    }

    fn add(&mut self, level: Level, text: &str) {
        // A daemon sees every line of its extensions. A plain program must not flood the host's own log.
        let is_plain = self.occasion.is_none();
        if is_plain && self.omitted > 0 {
            return self.omitted += 1;
        }
        let entry = self.announce(level, text);
        match self.room.checked_sub(entry.text.len() as u64 + LINE_OVERHEAD) {
            Some(room) => (self.room, _) = (room, self.log.push(entry)),
            None if is_plain => {
                self.omitted += 1;
                self.remark(Level::Warning, "the rest of its log is left out; see --max-log");
            }
            None => self.omitted += 1,
        }
    }

    fn take_line(&mut self, stream: Stream, bytes: &[u8], is_cut: bool) {
        if self.is_sandboxed {
            if is_cut && self.occasion.is_some() {
                self.guard.pass(Limit::Line);
            }
            if self.guard.spend(Limit::Log, LINE_OVERHEAD).is_err() {
                return;
            }
        }
        self.interpret(stream, bytes, is_cut);
    }

    fn interpret(&mut self, stream: Stream, bytes: &[u8], is_cut: bool) {
        let text = match str::from_utf8(bytes) {
            Ok(text) if self.is_sandboxed => text.into(),
            _ => os_text::from_bytes(bytes),
        };
        let Some(occasion) = self.occasion else {
            return if !text.trim_end().is_empty() {
                self.add(Level::Info, text.trim_end())
            };
        };
        let line = match Line::parse(&text) {
            // NZBGet obeys a directive behind a level, and a native extension may count on that.
            Line::Log(_, rest) if !self.is_sandboxed && rest.starts_with("[NZB] ") => Line::parse(rest),
            line => line,
        };
        match line {
            Line::Blank => {}
            Line::Log(level, text) => self.add(level, text),
            Line::Directive(text) => {
                let parsed = match stream {
                    Stream::Stderr => Err("a directive belongs on stdout".into()),
                    Stream::Stdout if is_cut => Err("it is too long".into()),
                    Stream::Stdout => Directive::parse(text, occasion),
                };
                match parsed {
                    Ok(directive) => self.keep_directive(directive, text.len()),
                    Err(why) => self.add(
                        Level::Error,
                        &format!("ignored the directive {}: {why}", quoted(&self.secrets.mask(text))),
                    ),
                }
            }
        }
    }

    fn keep_directive(&mut self, directive: Directive, length: usize) {
        // A talkative extension must not lose its directives, so the first thousand are free.
        match self.room.checked_sub(length as u64 + LINE_OVERHEAD) {
            None if self.directives.len() >= 1000 => self.omitted += 1,
            room => (self.room, _) = (room.unwrap_or_default(), self.directives.push(directive)),
        }
    }

    /// Takes in what was left without a line break, and gives the directives.
    pub(super) fn end_of_output(&mut self) -> Vec<Directive> {
        for stream in [Stream::Stdout, Stream::Stderr] {
            let rest = self.lines[stream as usize].take().map(|mut lines| lines.finish()).unwrap_or_default();
            // A run that was stopped may have been half-way through a directive.
            self.interpret(stream, &rest, self.guard.reason().is_some());
        }
        for denial in self.denials.conclude() {
            self.announce(Level::Warning, &denial.to_string());
        }
        std::mem::take(&mut self.directives)
    }

    pub(super) fn explain_abort(&mut self, abort: &Abort, report: &Report) {
        let mut text = abort.to_string();
        text += match report.fate {
            _ if report.changes.is_empty() => "",
            Fate::RolledBack => "; its file changes were taken back",
            Fate::PartlyRolledBack => "; only a part of its file changes could be taken back",
            _ => "",
        };
        if let Abort::Limit { limit, value } = abort {
            text += &format!(
                ". To allow more: {}",
                self.denials.advisor.command(&format!("--{limit} {}", value.saturating_mul(2)))
            );
        }
        self.remark(Level::Error, &text);
    }

    pub(super) fn move_into(&mut self, report: &mut Report) {
        report.log.append(&mut self.log);
        report.denied.append(&mut self.denials.told);
        report.omitted += std::mem::take(&mut self.omitted);
    }
}

impl Sink for Transcript {
    fn write(&mut self, stream: Stream, bytes: &[u8]) {
        if let (Some(answer), Stream::Stdout) = (&mut self.answer, stream) {
            return answer(bytes, &self.guard);
        }
        if self.is_sandboxed && self.guard.spend(Limit::Log, bytes.len() as u64).is_err() {
            return;
        }
        if let Some(mut lines) = self.lines[stream as usize].take() {
            lines.push(bytes, |line, is_cut| self.take_line(stream, line, is_cut));
            self.lines[stream as usize] = Some(lines);
        }
    }

    fn refused(&mut self, refusal: Refusal) {
        if let Some(denial) = self.denials.take_in(refusal) {
            self.announce(Level::Warning, &denial.to_string());
        }
    }
}
