//! Counters, in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Mutex;

use crate::base::threads::locked;
use crate::{Kind, Report};

/// In seconds: from a cached sandboxed run to moving a film to another disk.
const BUCKETS: [f64; 8] = [0.001, 0.01, 0.1, 1.0, 10.0, 60.0, 600.0, 3600.0];

const RUNS: (&str, &str) = ("nzbox_runs_total", "Runs of extensions.");
const DENIALS: (&str, &str) = ("nzbox_denials_total", "What the sandbox refused them.");
const PLUGIN_CALLS: (&str, &str) = ("nzbox_fylr_calls_total", "Calls of fylr plugins' endpoints.");
const RESPONSES: (&str, &str) = ("nzbox_http_responses_total", "Answers to requests.");
const RELOADS: (&str, &str) = ("nzbox_reloads_total", "Reloads.");

#[derive(Default)]
pub(super) struct Metrics {
    /// By name and labels.
    counters: Mutex<BTreeMap<(&'static str, String), u64>>,
    durations: Mutex<BTreeMap<Kind, Histogram>>,
}

#[derive(Default)]
struct Histogram {
    at_most: [u64; BUCKETS.len()],
    count: u64,
    sum: f64,
}

fn label(value: &str) -> String {
    value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}

impl Metrics {
    fn add(&self, (name, _): (&'static str, &str), labels: String, amount: u64) {
        *locked(&self.counters).entry((name, labels)).or_default() += amount;
    }

    pub(super) fn count_runs<'a>(&self, reports: impl IntoIterator<Item = &'a Report>) {
        for Report { extension, kind, outcome, denied, duration, .. } in reports {
            let extension = format!("extension=\"{}\"", label(extension));
            self.add(RUNS, format!("{extension},kind=\"{kind}\",outcome=\"{outcome}\""), 1);
            self.add(DENIALS, extension, denied.len() as u64);
            let (mut durations, seconds) = (locked(&self.durations), duration.as_secs_f64());
            let histogram = durations.entry(*kind).or_default();
            histogram.at_most.iter_mut().zip(BUCKETS).for_each(|(count, most)| *count += u64::from(seconds <= most));
            histogram.count += 1;
            histogram.sum += seconds;
        }
    }

    pub(super) fn count_plugin_call(&self, plugin: &str, status: u16) {
        self.add(PLUGIN_CALLS, format!("plugin=\"{}\",status=\"{status}\"", label(plugin)), 1);
    }

    pub(super) fn count_response(&self, status: u16) {
        self.add(RESPONSES, format!("status=\"{status}\""), 1);
    }

    pub(super) fn count_reload(&self, has_worked: bool) {
        self.add(RELOADS, format!("outcome=\"{}\"", if has_worked { "success" } else { "failure" }), 1);
    }

    /// `gauges` are names, help texts and values.
    pub(super) fn render(&self, gauges: &[(&str, &str, usize)]) -> String {
        let mut text = String::new();
        let _ = self.write(&mut text, gauges);
        text
    }

    fn write(&self, out: &mut String, gauges: &[(&str, &str, usize)]) -> std::fmt::Result {
        for (name, help, value) in gauges {
            writeln!(out, "# HELP {name} {help}\n# TYPE {name} gauge\n{name} {value}")?;
        }
        for (name, help) in [RUNS, DENIALS, PLUGIN_CALLS, RESPONSES, RELOADS] {
            writeln!(out, "# HELP {name} {help}\n# TYPE {name} counter")?;
            for ((_, labels), count) in locked(&self.counters).iter().filter(|((own, _), _)| *own == name) {
                writeln!(out, "{name}{{{labels}}} {count}")?;
            }
        }
        let name = "nzbox_run_duration_seconds";
        writeln!(out, "# HELP {name} How long runs took.\n# TYPE {name} histogram")?;
        for (kind, Histogram { at_most, count, sum }) in locked(&self.durations).iter() {
            for (most, count) in BUCKETS.iter().zip(at_most) {
                writeln!(out, "{name}_bucket{{kind=\"{kind}\",le=\"{most}\"}} {count}")?;
            }
            writeln!(out, "{name}_bucket{{kind=\"{kind}\",le=\"+Inf\"}} {count}")?;
            writeln!(out, "{name}_sum{{kind=\"{kind}\"}} {sum}\n{name}_count{{kind=\"{kind}\"}} {count}")?;
        }
        Ok(())
    }
}
