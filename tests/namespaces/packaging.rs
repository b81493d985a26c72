//! The systemd unit, held against what softpe does; the manual pages and the completions.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use softpe_lab::{Io, Network, PATIENCE, Signal, wait_for};

use crate::operator::{assert_line, complaint, start};
use crate::support::{Pair, SOFTPE, lsp, on, softpe_as_nobody};

const UNIT: &str = include_str!("../../packaging/softpe.service");

/// Each value that the unit gives a key.
fn unit(key: &str) -> impl Iterator<Item = &'static str> {
    UNIT.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='))
}

fn words(key: &str) -> Vec<&'static str> {
    unit(key).flat_map(str::split_whitespace).collect()
}

fn printed(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success() && output.stderr.is_empty(), "{command:?}: {output:?}");
    Ok(String::from_utf8(output.stdout)?)
}

/// The words that run softpe as systemd would: as another user, with these capabilities alone and
/// the usual limit on locked memory.
fn confined(net: &Network, capabilities: &[&str]) -> Result<Vec<String>> {
    let set = String::from_iter(capabilities.iter().map(|name| name.replace("CAP_", ",+")));
    let set = format!("-all{}", set.to_lowercase());
    let line = format!(
        "prlimit --memlock=8388608 setpriv --reuid=65534 --regid=65534 --clear-groups \
         --no-new-privs --pdeathsig=keep --bounding-set={set} --inh-caps={set} --ambient-caps={set}"
    );
    let binary = softpe_as_nobody(net)?.get_program().to_string_lossy().into();
    Ok(line.split(' ').map(String::from).chain([binary]).collect())
}

/// The system calls that a name in `SystemCallFilter` stands for.
fn calls(name: &str) -> Result<BTreeSet<String>> {
    if !name.starts_with('@') {
        return Ok([name.into()].into());
    }
    let listed = Command::new("systemd-analyze").args(["syscall-filter", name]).output()?;
    let listed = String::from_utf8(listed.stdout)?;
    let members = listed.lines().skip(1).map(str::trim).filter(|line| !line.starts_with('#'));
    Ok(members.map(calls).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
}

/// Holds what strace wrote against the unit's filters and its read-only file system.
fn assert_within_the_sandbox(record: &str) -> Result<()> {
    let mut allowed = BTreeSet::new();
    for name in words("SystemCallFilter") {
        match name.strip_prefix('~') {
            Some(name) => allowed = &allowed - &calls(name)?,
            None => allowed.extend(calls(name)?),
        }
    }
    let (_, own) = record.rsplit_once("execve(").context("softpe was not started")?;
    let lines =
        own.lines().skip(1).filter_map(|line| line.split_once(' ')?.1.trim().split_once('('));
    let made = Vec::from_iter(lines.filter(|(call, _)| !call.contains(' ')));
    assert!(made.iter().any(|(call, _)| *call == "bpf"), "{own}");
    assert!(own.contains("IP_ROUTER_ALERT"), "{own}");
    for (call, arguments) in made {
        let is_allowed = match call {
            "socket" | "socketpair" => {
                words("RestrictAddressFamilies").iter().any(|it| arguments.starts_with(it))
            }
            // What is beside the control socket is in the unit's `RuntimeDirectory`.
            "open" | "openat" => {
                arguments.contains("O_RDONLY") || arguments.contains(".sock.labels")
            }
            _ => allowed.contains(call),
        };
        assert!(is_allowed, "the unit forbids {call}({arguments}");
    }
    Ok(())
}

#[test]
fn the_unit_allows_all_that_it_takes_to_start_forward_reload_and_stop() -> Result<()> {
    assert_eq!(words("AmbientCapabilities"), words("CapabilityBoundingSet"));
    assert_eq!(words("Type"), ["notify"]);
    on(Io::AfXdp, &["prlimit", "setpriv", "strace", "systemd-analyze"], |net| {
        let pair = Pair::new(net)?;
        let Pair { a, pe1, pe2, b, .. } = &pair;
        pair.start_pe2("", "")?;
        let file = format!(
            r#"dataplane.cpus = [{}]
            metrics = "127.0.0.1:950"
            rsvp = {{}}
            lsp = [{{ {} }}]
            [[vpls]]
            name = "blue"
            ac = [{{ interface = "a" }}]
            pw = [{{ peer = "198.51.100.2", in-label = 101, out-label = 102 }}]
            "#,
            nix::sched::sched_getcpu()?,
            lsp(pe2)
        );
        pe1.configure(&file)?;
        let (notices, record) = (net.directory().join("notify"), net.directory().join("calls"));
        let manager = UnixDatagram::bind(&notices)?;
        fs::set_permissions(&notices, Permissions::from_mode(0o666))?;
        manager.set_read_timeout(Some(PATIENCE))?;
        let expect = |state: &str| -> Result<()> {
            let mut notice = [0; 256];
            manager.recv(&mut notice).with_context(|| format!("no {state}"))?;
            ensure!(notice.starts_with(state.as_bytes()), "{}", notice.escape_ascii());
            Ok(())
        };

        let softpe = confined(net, &words("AmbientCapabilities"))?;
        let mut run = Command::new("strace");
        run.args(["--daemonize", "--follow-forks", "--output"]).arg(&record).args(&softpe);
        run.arg(words("ExecStart")[1]).arg(pe1.config_path()).env("NOTIFY_SOCKET", &notices);
        let mut process = start(pe1, run)?;
        expect("READY=1")?;
        for port in pe1.show("ports")? {
            assert_eq!([&port["state"], &port["mode"]], ["up", "af-xdp-copy"]);
        }
        pe1.wait_row("pw", json!({ "state": "up" }))?;
        a.transfer(b, b.ip, 100_000)?;
        assert!(!process.log()?.contains("WARN"), "it has had to do without something");

        let mut reload = Command::new(&softpe[0]);
        reload.args(&softpe[1..]).args(&words("ExecReload")[1..]);
        reload.env("SOFTPE_SOCKET", pe1.socket_path());
        pe1.configure(&format!("{file}mac-age = 60"))?;
        assert_line(&printed(&mut reload)?, &["1 change applied"]);
        expect("RELOADING=1").and_then(|()| expect("READY=1"))?;
        pe1.configure(&format!("{file}mac-age = 0"))?;
        assert_line(&complaint(&mut reload)?, &["the old configuration stays"]);
        expect("RELOADING=1").and_then(|()| expect("READY=1"))?;

        process.signal(Signal::SIGTERM)?;
        expect("STOPPING=1")?;
        assert!(process.wait()?.success());
        let record = wait_for("strace to finish", || {
            let record = fs::read_to_string(&record)?;
            Ok(record.contains("exit_group(").then_some(record))
        })?;
        assert_within_the_sandbox(&record)
    })
}

#[test]
fn the_unit_grants_no_capability_that_softpe_can_do_without() -> Result<()> {
    on(Io::AfXdp, &["prlimit", "setpriv"], |net| {
        let pe = net.router("pe", 1)?;
        let _host = pe.host("a", 1)?;
        pe.configure(
            "metrics = '127.0.0.1:950'\nvpls = [{ name = 'blue', ac = [{ interface = 'a' }] }]",
        )?;
        let all = words("AmbientCapabilities");
        for lacking in &all {
            let rest = Vec::from_iter(all.iter().copied().filter(|name| name != lacking));
            let softpe = confined(net, &rest)?;
            let mut run = Command::new(&softpe[0]);
            run.args(&softpe[1..]).arg("run").arg(pe.config_path());
            let mut process = start(&pe, run)?;
            assert_eq!(process.wait()?.code(), Some(1), "without {lacking}");
            assert_line(&process.log()?, &["help:", lacking]);
        }
        Ok(())
    })
}

/// The commands that `softpe --help` lists.
fn commands() -> Result<Vec<String>> {
    let help = printed(Command::new(SOFTPE).arg("--help"))?;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    let names = Vec::from_iter(names.filter(|name| *name != "help").map(String::from));
    ensure!(names.len() >= 10, "{help}");
    Ok(names)
}

#[test]
fn man_renders_a_page_for_every_command_without_a_warning() -> Result<()> {
    on(Io::Auto, &["man"], |net| {
        printed(Command::new(SOFTPE).args(["man", "--out-dir"]).arg(net.directory()))?;
        let render = |page: &Path| {
            let mut man = Command::new("man");
            man.args(["--warnings", "--local-file"]).arg(net.directory().join(page));
            printed(man.env("LC_ALL", "C.UTF-8").env("MANWIDTH", "200"))
        };
        let overview = render("softpe.1".as_ref())?;
        assert_eq!(
            printed(Command::new(SOFTPE).arg("man"))?,
            fs::read_to_string(net.directory().join("softpe.1"))?
        );
        for part in ["EXIT STATUS", "/run/softpe/softpe.sock", words("ExecStart")[2]] {
            assert_line(&overview, &[part]);
        }
        for command in commands()? {
            assert_line(&overview, &[&format!("softpe-{command}(1)")]);
            assert!(net.directory().join(format!("softpe-{command}.1")).exists());
        }
        assert_line(&render("softpe-show-mac.1".as_ref())?, &["softpe show mac", "--limit"]);
        Ok(())
    })
}

#[test]
fn bash_completes_commands_subjects_and_options() -> Result<()> {
    let script = r#"source <("$0" completions bash)
        COMP_WORDS=(softpe "$@") COMP_CWORD=$#
        _softpe softpe "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[*]}""#;
    for (typed, offered) in [("rel", "reload"), ("show po", "ports"), ("trace --dr", "--dropped")] {
        let mut bash = Command::new("bash");
        bash.args(["-c", script, SOFTPE]).args(typed.split(' '));
        assert_eq!(printed(&mut bash)?.trim(), offered);
    }
    Ok(())
}
