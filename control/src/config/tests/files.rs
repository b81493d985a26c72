//! Encodings, sizes, and files that are not configurations at all.

use std::path::Path;

use super::{FULL, assert_one, read};
use crate::config::diagnostics::is_unprintable;
use crate::config::source::MAX_BYTES;
use crate::config::{load, parse};

#[test]
fn encoding_and_letter_case_do_not_matter() {
    let clean = format!("# caf\u{e9} \u{1f4fa}\n{FULL}");
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let words =
        ["af-xdp", "stp-only", "\"pw\"", "802.1ad", "\"leaf\"", "true", "false", "vpls", "-label"];
    let loud =
        words.iter().fold(clean.clone(), |text, word| text.replace(word, &word.to_uppercase()));
    let mut files = vec![marked.clone().into_bytes(), loud.into_bytes()];
    for text in [&clean, &marked] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    let wanted = format!("{:?}", read(FULL).unwrap());
    for file in files {
        assert_eq!(format!("{:?}", parse("pe.toml", &file).unwrap()), wanted);
    }
}

#[test]
fn other_encodings_are_refused_at_the_line() {
    let files: [(&[u8], _, _); 4] = [
        (b"a = 1\n# caf\xe9\n", 2, "not UTF-8"),
        (b"\xff\xfea\0\n\0\x00\xd8b\0", 2, "not UTF-16"),
        (b"\xfe\xff\0a\0", 1, "not UTF-16"),
        (b"\0\0\0a\0\0\0\n", 1, "not UTF-8"),
    ];
    for (file, line, cause) in files {
        assert_one(&parse("pe.toml", file).unwrap_err(), "error", line, cause, "save it as UTF-8");
    }
}

#[test]
fn invisible_faults_are_named() {
    let faults = [("\n", "\r", 1, "not CR alone"), ("mtu ", "mtu\u{a0}", 52, "no-break")];
    for (old, new, line, cure) in faults {
        assert_one(
            &read(&FULL.replace(old, new)).unwrap_err(),
            "error",
            line,
            "invalid TOML",
            cure,
        );
    }
}

#[test]
fn what_is_not_a_small_file_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let large = folder.path().join("large.toml");
    std::fs::File::create(&large).unwrap().set_len(MAX_BYTES as u64 + 1).unwrap();
    let paths = [
        (&*large, "larger than 64 MiB"),
        (folder.path(), "a directory"),
        (Path::new("/dev/zero"), "a device"),
        (&folder.path().join("absent.toml"), "No such file"),
    ];
    for (path, cause) in paths {
        let text = load(path).unwrap_err().to_string();
        let parts = [cause, path.to_str().unwrap(), "help: "];
        assert!(parts.iter().all(|part| text.contains(part)), "{text}");
    }
    let text = parse("pipe", &vec![0; MAX_BYTES + 1]).unwrap_err().to_string();
    assert!(text.contains("larger than 64 MiB"), "{text}");
}

#[track_caller]
fn assert_printable(text: &str) {
    assert!(text.contains("help: "), "{text}");
    for line in text.split('\n') {
        assert!(line.chars().count() < 700 && !line.contains(is_unprintable), "{line:?}");
    }
}

#[test]
fn output_is_short_and_printable() {
    let long = "\u{754c}".repeat(50_000);
    let files = [
        format!("router-id = '{long}'"),
        format!("'{long}' = 1"),
        format!("{long} = 1"),
        "\"\\u001b[2J\\n\" = 1".into(),
        "router-id = '\u{1b}[2J\u{9b}\u{202e}\r'".into(),
        format!("a = {}", "[".repeat(50_000)),
        format!("a{} = 1", ".a".repeat(50_000)),
        format!("[a{}]", ".a".repeat(50_000)),
    ];
    for file in files {
        assert_printable(&parse("\u{1b}[2J\n.toml", file.as_bytes()).unwrap_err().to_string());
    }
    let far = read(&format!("{}router-id = 1", " ".repeat(5000))).unwrap_err().to_string();
    assert!(far.contains("pe.toml:1:5013"), "{far}");
}

#[test]
fn twenty_problems_are_shown_and_errors_come_first() {
    let trees: String = (0..30).map(|n| format!("[[tree]]\nname = 't{n}'\n")).collect();
    let services = "[[vpls]]\n".repeat(3);
    let text =
        read(&format!("router-id = '198.51.100.1'\n{trees}{services}")).unwrap_err().to_string();
    assert_eq!((text.matches("error: ").count(), text.matches("warning: ").count()), (3, 17));
    assert!(text.starts_with("error: ") && text.ends_with("and 13 more, not shown"), "{text}");
}

#[test]
fn mutated_files_never_panic() {
    let words: Vec<_> = FULL.split_inclusive([' ', '\n']).collect();
    let mut random = fastrand::Rng::with_seed(7117);
    let mut accepted = 0;
    for _ in 0..3000 {
        let mut lines: Vec<Vec<u8>> = FULL.split_inclusive('\n').map(Into::into).collect();
        for _ in 0..random.usize(1..4) {
            let [line, other] = [(); 2].map(|()| random.usize(..lines.len()));
            let at = random.usize(..=lines[line].len());
            match random.u8(..6) {
                0 => lines.swap(line, other),
                1 => lines[line] = lines[other].clone(),
                2 => lines[line].truncate(at),
                3 => lines[line].insert(at, random.u8(..)),
                4 => drop(lines[line].splice(at..at, random.char(..).to_string().into_bytes())),
                _ => drop(lines[line].splice(at..at, random.choice(&words).unwrap().bytes())),
            }
        }
        match parse("pe.toml", &lines.concat()) {
            Ok(_) => accepted += 1,
            Err(found) => {
                assert!(found.has_errors());
                assert_printable(&found.to_string());
            }
        }
    }
    assert!((30..2000).contains(&accepted), "{accepted}");
}
