//! Results as JUnit XML.

use std::fmt::Write;

use super::{Tested, Verdict};
use crate::printable;

pub(crate) fn document(suite: &str, results: &[Tested]) -> String {
    let (suite, mut cases, mut failures, mut errors) = (escape(suite), String::new(), 0, 0);
    for Tested { name, verdict, duration } in results {
        let content = match verdict {
            Verdict::Passed | Verdict::Accepted(_) => String::new(),
            Verdict::Failed(details) => {
                failures += 1;
                format!("<failure message=\"not as expected\">{}</failure>", escape(details))
            }
            Verdict::Broken(details) => {
                errors += 1;
                format!("<error message=\"the case cannot run\">{}</error>", escape(details))
            }
        };
        let attributes =
            format!("classname=\"{suite}\" name=\"{}\" time=\"{:.3}\"", escape(name), duration.as_secs_f64());
        let _ = writeln!(cases, "    <testcase {attributes}>{content}</testcase>");
    }
    let counts = format!("tests=\"{}\" failures=\"{failures}\" errors=\"{errors}\"", results.len());
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  <testsuite name=\"{suite}\" {counts}>\n\
         {cases}  </testsuite>\n</testsuites>\n"
    )
}

/// Text for XML, which has no way to hold most control characters.
pub(super) fn escape(text: &str) -> String {
    let text = text.split('\n').map(printable).collect::<Vec<_>>().join("\n");
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
    text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
