use proptest::prelude::*;

use super::*;
use crate::base::text::tests::seeded;

fn occasion(kind: Kind, dialect: Dialect) -> Occasion {
    Occasion { kind, dialect, queue_event: None, is_par_checked: false }
}

#[test]
fn lines_have_a_level_or_are_directives() {
    for (line, expected) in [
        ("plain \r", Line::Log(Level::Info, "plain")),
        ("[WARNING] odd", Line::Log(Level::Warning, "odd")),
        ("[ERROR]  indented", Line::Log(Level::Error, " indented")),
        ("[DETAIL]joined", Line::Log(Level::Info, "[DETAIL]joined")),
        (" [NZB] MARK=BAD", Line::Log(Level::Info, " [NZB] MARK=BAD")),
        ("[NZB] MARK=BAD \r", Line::Directive("MARK=BAD")),
        ("[INFO] ", Line::Blank),
        (" \r", Line::Blank),
    ] {
        assert_eq!(Line::parse(line), expected);
    }
}

#[test]
fn each_directive_suits_only_its_kinds() {
    // The kinds that take it in NZBGet, then in bergamot.
    for (text, nzbget, bergamot) in [
        ("DIRECTORY=/a", "post", "post"),
        ("FINALDIR=/a|/b", "post", "post"),
        ("NZBPR_x=1", "post scan queue", "post scan queue"),
        ("MARK=BAD", "post queue", "post scan queue"),
        ("MARK=GOOD", "", "post scan queue"),
        ("MARK=SUCCESS", "", "post scan queue"),
        ("NZBNAME=n", "scan", "post scan queue"),
        ("CATEGORY=c", "scan", "post scan queue"),
        ("TOP", "", "post scan queue"),
        ("PAUSE", "", "post scan queue"),
        ("PRIORITY=-100", "scan", "scan"),
        ("DUPEKEY=k", "scan", "scan"),
        ("DUPESCORE=5.0", "scan", "scan"),
        ("DUPEMODE=force", "scan", "scan"),
        ("PRIORITY=high", "", ""),
        ("DUPEMODE=some", "", ""),
        ("NZBPR_=1", "", ""),
        ("REBOOT=1", "", ""),
    ] {
        for (dialect, expected) in [(Dialect::Nzbget, nzbget), (Dialect::Bergamot, bergamot)] {
            let taken = Kind::ALL.iter().filter(|kind| Directive::parse(text, occasion(**kind, dialect)).is_ok());
            assert_eq!(taken.map(|kind| kind.as_str()).collect::<Vec<_>>().join(" "), expected, "{text} in {dialect}");
        }
    }
}

#[test]
fn exit_codes_by_kind_and_dialect() {
    // Outcomes for 0, 1, 92, 93, 94 and 95.
    for (kind, dialect, expected) in [
        (Kind::Post, Dialect::Nzbget, "failure failure par-check success failure none"),
        (Kind::Post, Dialect::Bergamot, "none none par-check success failure none"),
        (Kind::Scan, Dialect::Nzbget, "success none none success failure none"),
        (Kind::Scan, Dialect::Bergamot, "none none none success failure none"),
        (Kind::Queue, Dialect::Nzbget, "success none none success failure none"),
        (Kind::Feed, Dialect::Nzbget, "failure failure failure success failure none"),
        (Kind::Command, Dialect::Nzbget, "failure failure failure success failure failure"),
    ] {
        let outcomes = [0, 1, 92, 93, 94, 95].map(|code| judge(code, occasion(kind, dialect)).0.as_str());
        assert_eq!(outcomes.join(" "), expected, "{kind} in {dialect}");
    }
}

#[test]
fn keys_get_a_form_that_shells_can_name() {
    assert_eq!(variable_form("*Unpack:Password"), "_UNPACK_PASSWORD");
    assert_eq!(variable_form("Tools/My-Tidy.py:café 1"), "TOOLS_MY_TIDY_PY_CAFé_1");
}

const OUTPUT: &str = r"(\[NZB\] |\[INFO\] |\[ERROR\] |NZBPR_|FINALDIR|TOP|MARK|BAD|=|\||-|1|x{390}|\r|\n|.){0,12}";

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_rebuilt_line_is_never_a_directive(text in OUTPUT) {
        for line in LogEntry::new(Level::Info, &text).protocol_lines().split_terminator(['\n', '\r']) {
            prop_assert!(line.starts_with("[INFO] ") && !line.contains("[NZB]") && line.len() < 800, "{line}");
        }
    }

    #[test]
    fn a_printed_directive_reads_back_the_same(text in OUTPUT, kind in prop::sample::select(Kind::ALL)) {
        let occasion = occasion(kind, Dialect::Bergamot);
        if let Line::Directive(text) = Line::parse(&format!("[NZB] {text}"))
            && let Ok(directive) = Directive::parse(text, occasion)
        {
            prop_assert_eq!(Directive::parse(&directive.to_string(), occasion), Ok(directive));
        }
    }
}
