//! Configuration files as editors save them, files that are none, and the examples.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::Result;
use softpe_lab::{Signal, Veth};

use crate::operator::{assert_line, complaint};
use crate::support::{Pair, SOFTPE, lsp, on_xdp, output};

#[test]
fn encoding_line_ends_and_letter_case_change_nothing() -> Result<()> {
    on_xdp(|net| {
        let pair = Pair::new(net)?;
        let Pair { a, pe1, pe2, b, .. } = &pair;
        pair.start_pe2("", "")?;
        pe1.start(&format!(
            r#"lsp = [{{ {} }}]
            [[vpls]]  # café 📺
            name = "blé"
            l2-control = "stp-only"
            unknown-unicast = "pw"
            ac = [{{ interface = "a", role = "root", storm-control.multicast = 10 }}]
            pw = [{{ peer = "198.51.100.2", in-label = 101, out-label = 102, control-word = true }}]"#,
            lsp(pe2)
        ))?;
        let clean = fs::read_to_string(pe1.config_path())?;
        let words = "af-xdp stp-only \"pw\" \"root\" true [[vpls]] -label interface multicast";
        let loud =
            words.split(' ').fold(clean.clone(), |text, it| text.replace(it, &it.to_uppercase()));
        let windows = loud.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}");
        let mut files = Vec::from([&loud, &windows, &marked].map(|text| text.as_bytes().to_vec()));
        for text in [&clean, &marked] {
            files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        }
        for file in files {
            fs::write(pe1.config_path(), &file)?;
            assert_eq!(pe1.command(&["reload", "--strict"])?, "no changes\n");
        }

        // The last of them also starts a router, and a name's case does matter.
        pe1.stop(Signal::SIGTERM)?;
        pe1.spawn(&["--strict"])?;
        pe1.wait_up()?;
        a.ping(b.ip)?;
        fs::write(pe1.config_path(), clean.replace("blé", "Blé"))?;
        assert_line(&pe1.command(&["reload", "--dry-run"])?, &["+ vpls Blé"]);
        Ok(())
    })
}

#[test]
fn a_huge_file_and_a_device_are_refused_unread() -> Result<()> {
    // Nothing could read a terabyte in the time that a test has.
    let huge = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{}.toml", std::process::id()));
    File::create(&huge)?.set_len(1 << 40)?;
    let refusals =
        ["check", "run"].map(|verb| complaint(Command::new(SOFTPE).arg(verb).arg(&huge)));
    fs::remove_file(&huge)?;
    for refusal in refusals {
        assert_line(&refusal?, &["error: the file is larger than 64 MiB"]);
    }
    assert_line(&complaint(Command::new(SOFTPE).args(["check", "/dev/zero"]))?, &["a device"]);
    Ok(())
}

#[test]
fn an_endless_pipe_is_cut_off_at_the_limit() -> Result<()> {
    let mut command = Command::new(SOFTPE);
    command.args(["check", "/dev/stdin"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut check = command.spawn()?;
    let (mut pipe, mebibyte) = (check.stdin.take().unwrap(), b"# \r\n".repeat(1 << 18));
    let taken = (0..100).take_while(|_| pipe.write_all(&mebibyte).is_ok()).count();
    drop(pipe);
    let output = check.wait_with_output()?;
    assert!((64..=65).contains(&taken) && output.status.code() == Some(1), "{taken} MiB");
    assert_line(&String::from_utf8(output.stderr)?, &["larger than 64 MiB"]);
    Ok(())
}

#[test]
fn every_example_is_commented_and_draws_no_warning_on_a_host_that_fits_it() -> Result<()> {
    on_xdp(|net| {
        let examples = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples"))?;
        let examples = examples.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        assert!(examples.len() >= 3);
        for path in examples {
            let text = fs::read_to_string(&path)?;
            assert!(text.starts_with("# "), "{path:?} does not say what it is");
            let values = |key| text.split(key).skip(1).filter_map(|rest| rest.split('"').next());
            let (pe, far) = (net.router("pe", 255)?, net.router("far", 254)?);
            for id in values("\nrouter-id = \"") {
                pe.node.interface("lo")?.add_address(id.parse::<std::net::IpAddr>()?, 32)?;
            }
            for name in std::collections::BTreeSet::from_iter(values("interface = \"")) {
                Veth::CORE.join((&pe.node, name), (&far.node, name))?;
            }
            let said = output(&pe.node, SOFTPE, &["check", "--strict", &path.to_string_lossy()])?;
            assert!(said.ends_with("is valid\n"), "{said}");
        }
        Ok(())
    })
}
