//! Each fault gives one diagnostic, with its line, cause and cure.

use softpe_channel::{Id, PortId, VsiId};

use super::{FULL, assert_one, read};

/// Runs the cases of `refused.txt`, whose head describes their form.
#[test]
fn each_fault_is_named_once() {
    let cases: Vec<_> = include_str!("refused.txt").split("\n\n").skip(1).collect();
    assert!(cases.len() > 80);
    for case in cases {
        let (verdict, edits) = case.split_once('\n').unwrap();
        let [severity, cause, cure] = verdict.split(" | ").collect::<Vec<_>>()[..] else {
            panic!("malformed case: {case}");
        };
        let text = edits.lines().fold(FULL.to_owned(), |text, edit| {
            let edit = edit.replace("\\n", "\n");
            let Some((old, new)) = edit.split_once(" => ") else { return text + &edit + "\n" };
            assert!(text.contains(old), "no {old:?} to replace in {case}");
            text.replacen(old, new, 1)
        });
        let line = text.lines().position(|line| line.contains('@')).expect(case) + 1;
        let found = read(&text.replace('@', "")).map_or_else(|errors| errors, |ok| ok.warnings);
        assert_one(&found, severity, line, cause, cure);
    }
}

#[test]
fn the_dataplane_limits_hold() {
    let tables = [
        ("core", "interface", PortId::LIMIT, "interfaces"),
        ("vpls", "name", VsiId::LIMIT, "services"),
    ];
    for (section, key, limit, what) in tables {
        let file = |count| {
            let entries: String = (0..count).map(|n| format!("{{ {key} = 'n{n}' }},\n")).collect();
            read(&format!("router-id = '198.51.100.1'\n{section} = [\n{entries}]"))
        };
        assert_eq!(file(limit).unwrap().bindings.len(), limit);
        let cause = format!("more than {limit} {what}");
        assert_one(&file(limit + 2).unwrap_err(), "error", limit + 3, &cause, "another PE");
    }
}

#[test]
fn a_conflict_shows_both_lines() {
    let text = read(&FULL.replace("in-label = 102", "in-label = 1003")).unwrap_err().to_string();
    let wanted = ["--> pe.toml:71:12", "71 | in-label = 1003", "32 | in-label = 1003", "^^^^"];
    assert!(wanted.iter().all(|part| text.contains(part)), "{text}");
}
