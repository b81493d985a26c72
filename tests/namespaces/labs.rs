//! `softpe lab`, as a person runs it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use softpe_lab::{Io, Network, Node, Process, Signal, wait_until};

use crate::support::{SOFTPE, as_nobody, on, on_xdp, softpe_as_nobody};

/// A run of the command, with no other program in reach and a temporary directory of its own.
struct Lab {
    process: Process,
    temporary: PathBuf,
}

impl Lab {
    fn start(net: &Network, mut softpe: Command, arguments: &[&str]) -> Result<Self> {
        let temporary = net.directory().join("tmp");
        fs::create_dir(&temporary)?;
        fs::set_permissions(&temporary, PermissionsExt::from_mode(0o1777))?;
        softpe.arg("lab").args(arguments).env("TMPDIR", &temporary).env("PATH", &temporary);
        let process = Node::new("machine")?.spawn(softpe, &net.directory().join("lab.log"))?;
        Ok(Self { process, temporary })
    }

    /// Waits for the end, checks that nothing is left, and returns the output with single spaces.
    fn finish(mut self, code: i32) -> Result<String> {
        assert_eq!(self.process.wait()?.code(), Some(code));
        assert_eq!((self.routers()?, fs::read_dir(&self.temporary)?.count()), (0, 0));
        Ok(Vec::from_iter(self.process.log()?.split(' ').filter(|word| !word.is_empty())).join(" "))
    }

    /// How many processes run on a file in the lab's directory.
    fn routers(&self) -> Result<usize> {
        let commands =
            fs::read_dir("/proc")?.flatten().map(|process| process.path().join("cmdline"));
        let ours = |command: &String| command.contains(&*self.temporary.to_string_lossy());
        Ok(commands.flat_map(fs::read_to_string).filter(ours).count())
    }
}

fn check_lines(output: &str, lines: &[&str]) {
    for line in lines {
        assert!(output.contains(line), "no {line:?} in:\n{output}");
    }
}

const TOUR: &[&str] = &[
    "ok ping from blue1",
    "ok TCP from blue1",
    "ok blue broadcast, aggregate tree 1 1 1 3001/601 blue2 blue3\n",
    "ok red broadcast, same tree 1 1 1 3001/602 red2 red3\n",
    "ok blue stream, selective tree 20 20 0 3002/601 blue2 x20\n",
    "ok leaf2 broadcast 1 2 1 321 root\n",
    "ok leaf2 to leaf3: blocked 0 1 1 - nobody\n",
];

#[test]
fn the_tour_as_root_uses_af_xdp() -> Result<()> {
    on_xdp(|net| {
        let output = Lab::start(net, Command::new(SOFTPE), &[])?.finish(0)?;
        check_lines(
            &output,
            &[TOUR, &["4 routers are up on AF_XDP (af-xdp-copy), as root"]].concat(),
        );
        Ok(())
    })
}

#[test]
fn the_tour_without_privileges_uses_af_packet() -> Result<()> {
    on_xdp(|net| {
        let output = Lab::start(net, softpe_as_nobody(net)?, &[])?.finish(0)?;
        check_lines(&output, &[TOUR, &["on AF_PACKET (af-packet), in a user namespace"]].concat());
        Ok(())
    })
}

#[test]
fn af_xdp_without_privileges_is_refused_with_a_cure() -> Result<()> {
    on_xdp(|net| {
        let output = Lab::start(net, softpe_as_nobody(net)?, &["--io", "af-xdp"])?.finish(1)?;
        check_lines(&output, &["AF_XDP needs root", "leave out --io"]);
        Ok(())
    })
}

#[test]
fn forbidden_user_namespaces_are_reported_with_a_cure() -> Result<()> {
    on(Io::Auto, &["unshare", "setpriv"], |_| {
        // The limit is that of the test's own user namespace, not the machine's.
        let script = r#"echo 0 > /proc/sys/user/max_user_namespaces
            exec setpriv --bounding-set=-all --inh-caps=-all "$0" lab"#;
        let mut command = Command::new("unshare");
        let output = command.args(["--map-root-user", "sh", "-ec", script, SOFTPE]).output()?;
        check_lines(&String::from_utf8(output.stderr)?, &["as root", "user.max_user_namespaces"]);
        assert_eq!(output.status.code(), Some(1));
        Ok(())
    })
}

#[test]
fn video_sends_12_6_and_1_copies() -> Result<()> {
    on_xdp(|net| {
        let output = Lab::start(net, Command::new(SOFTPE), &["video"])?.finish(0)?;
        check_lines(
            &output,
            &[
                "18 routers are up on AF_XDP (af-xdp-copy)",
                "ok pe1, pseudowires only 0 3 3 0 sends 12; 12 of 12 sites got exactly one",
                "ok pe1, three trees 0 1 3 0 sends 6; 12 of 12 sites got exactly one",
                "ok pe1, one tree 1 1 1 0 sends 1; 12 of 12 sites got exactly one",
                "All 6 checks passed",
            ],
        );
        Ok(())
    })
}

#[test]
fn ctrl_c_in_the_middle_leaves_nothing() -> Result<()> {
    on_xdp(|net| {
        let mut lab = Lab::start(net, Command::new(SOFTPE), &["video"])?;
        wait_until("the first router", || Ok(lab.routers()? > 0))?;
        lab.process.signal(Signal::SIGINT)?;
        lab.finish(130).map(drop)
    })
}

#[test]
fn routers_die_with_a_lab_that_is_killed() -> Result<()> {
    on_xdp(|net| {
        let mut lab = Lab::start(net, Command::new(SOFTPE), &["--keep"])?;
        lab.process.wait_for_log("until Ctrl-C")?;
        assert_eq!(lab.routers()?, 4);
        lab.process.signal(Signal::SIGKILL)?;
        wait_until("the routers to die", || Ok(lab.routers()? == 0))
    })
}

#[test]
fn keep_prints_commands_that_work_for_root() -> Result<()> {
    on(Io::Auto, &["nsenter"], |net| explore(net, Command::new(SOFTPE), |shell| shell))
}

#[test]
fn keep_prints_commands_that_work_without_privileges() -> Result<()> {
    on(Io::Auto, &["nsenter"], |net| explore(net, softpe_as_nobody(net)?, as_nobody))
}

fn explore(net: &Network, softpe: Command, user: fn(&mut Command) -> &mut Command) -> Result<()> {
    let mut lab = Lab::start(net, softpe, &["--keep"])?;
    lab.process.wait_for_log("until Ctrl-C")?;
    let log = lab.process.log()?;
    let line = |words: &str| log.lines().find(|line| line.contains(words)).context("no such line");
    let shell = |command: &str| {
        let output = user(Command::new("sh").args(["-c", command])).output()?;
        ensure!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    };

    check_lines(&shell(line("pe1.sock")?)?, &["blue", "red", "green"]);
    let enter = line("198.51.100.2")?.split_once("nsenter").context("no nsenter")?.1;
    let interfaces = shell(&format!("nsenter{enter} cat /proc/net/dev"))?;
    check_lines(&interfaces, &["blue2:", "red2:", "leaf2:", " p:"]);

    lab.process.signal(Signal::SIGINT)?;
    lab.finish(0).map(drop)
}

/// How soon traffic returns is the lab's to judge: on a loaded machine that check alone may fail.
fn finish_untimed(mut lab: Lab) -> Result<String> {
    let code = lab.process.wait()?.code().context("it was killed")?;
    let output = lab.finish(code)?;
    let mut wrong = output.lines().filter(|line| line.starts_with("WRONG"));
    assert_eq!(code != 0, wrong.clone().count() > 0, "{output}");
    assert!(wrong.all(|line| line.ends_with(": over 1s")), "{output}");
    Ok(output)
}

fn check_ldp(lab: Lab, io: &str) -> Result<()> {
    let output = finish_untimed(lab)?;
    let lines = [
        io,
        "ok ping from blue1 to blue2",
        "ok blue1 broadcast, by p, to blue2\n",
        "ok leaf1 broadcast, by p, to root2\n",
        "unicast returned",
        "ok blue1 broadcast, by q, to blue2\n",
        "ok leaf1 broadcast, by q, to root2\n",
        "ok the pseudowires' labels are unchanged",
    ];
    check_lines(&output, &lines);
    Ok(())
}

#[test]
fn ldp_recovers_from_a_cut_on_af_xdp() -> Result<()> {
    on_xdp(|net| check_ldp(Lab::start(net, Command::new(SOFTPE), &["ldp"])?, "up on AF_XDP ("))
}

#[test]
fn ldp_recovers_from_a_cut_without_privileges() -> Result<()> {
    on_xdp(|net| check_ldp(Lab::start(net, softpe_as_nobody(net)?, &["ldp"])?, "on AF_PACKET"))
}

fn check_p2mp_pw(lab: Lab, io: &str) -> Result<()> {
    let lines = [
        io,
        "ok one LSP: pe1 root, pe2 leaf, pe3 bud, pe4 leaf, p transit\n",
        "ok blue broadcast by p 1 1 1 1 0 0 blue2 blue3 blue4\n",
        "ok red broadcast by p 1 1 1 1 0 0 red2 red3 red4\n",
        "tree traffic returned",
        "unicast returned",
        "ok blue broadcast by q 1 1 0 1 1 1 blue2 blue3 blue4\n",
        "ok red broadcast by q 1 1 0 1 1 1 red2 red3 red4\n",
    ];
    check_lines(&finish_untimed(lab)?, &lines);
    Ok(())
}

#[test]
fn p2mp_pw_recovers_from_a_cut_on_af_xdp() -> Result<()> {
    on_xdp(|net| {
        check_p2mp_pw(Lab::start(net, Command::new(SOFTPE), &["p2mp-pw"])?, "up on AF_XDP (")
    })
}

#[test]
fn p2mp_pw_recovers_from_a_cut_without_privileges() -> Result<()> {
    on_xdp(|net| {
        check_p2mp_pw(Lab::start(net, softpe_as_nobody(net)?, &["p2mp-pw"])?, "on AF_PACKET")
    })
}

fn check_bgp(lab: Lab, io: &str) -> Result<()> {
    let lines = [
        io,
        "ok blue1 broadcast 1 1 1 0 2 blue2 blue3\n",
        "ok red1 broadcast 1 1 1 0 2 red2\n",
        "ok blue3 broadcast 1 1 1 0 1 blue1 blue2\n",
        "frames: 0 lost, 0 doubled\n",
        "ok the other PEs' files and labels for each other are unchanged",
        "ok blue1 broadcast 1 1 1 1 2 blue2 blue3 blue4\n",
        "ok red4 broadcast 1 1 1 1 2 red1 red2\n",
        "all 2 3 83% 2 5 ",
    ];
    check_lines(&lab.finish(0)?, &lines);
    Ok(())
}

#[test]
fn bgp_adds_a_pe_on_af_xdp() -> Result<()> {
    on_xdp(|net| check_bgp(Lab::start(net, Command::new(SOFTPE), &["bgp"])?, "up on AF_XDP ("))
}

#[test]
fn bgp_adds_a_pe_without_privileges() -> Result<()> {
    on_xdp(|net| check_bgp(Lab::start(net, softpe_as_nobody(net)?, &["bgp"])?, "on AF_PACKET"))
}

fn check_iptv(lab: Lab, io: &str) -> Result<()> {
    let lines = [
        io,
        "of IPv4: 0 lost, 0 doubled\n",
        "of IPv6: 0 lost, 0 doubled\n",
        "ok IPv4 moved to its own tree",
        "ok IPv6 moved to its own tree",
        "ok idle2, beside viewer2, got 0 frames\n",
        "ms, within 200 ms\n",
        "tv (203.0.113.1,232.1.1.1) automatic selective hd#",
        "tv (2001:db8::1,ff15::1) 198.51.100.1 joined mldp:",
        "ok the link from pe1 is quiet",
    ];
    check_lines(&lab.finish(0)?, &lines);
    Ok(())
}

#[test]
fn iptv_follows_its_viewers_on_af_xdp() -> Result<()> {
    on_xdp(|net| check_iptv(Lab::start(net, Command::new(SOFTPE), &["iptv"])?, "up on AF_XDP ("))
}

#[test]
fn iptv_follows_its_viewers_without_privileges() -> Result<()> {
    on_xdp(|net| check_iptv(Lab::start(net, softpe_as_nobody(net)?, &["iptv"])?, "on AF_PACKET"))
}

fn check_rsvp(lab: Lab, io: &str) -> Result<()> {
    let lines = [
        io,
        "ok routers that speak LDP: none\n",
        "ok pe1's tree: pe1 root, pe2 leaf, pe3 bud, pe4 leaf, p transit\n",
        "ok blue1 broadcast 1 1 1 1 2 blue2 blue3 blue4\n",
        "ok red1 broadcast 1 1 1 1 2 red2 red4\n",
        "ok blue3 broadcast 1 1 1 1 1 blue1 blue2 blue4\n",
        "ok blue1's broadcasts reach nobody\n",
        "broadcasts, 0 came twice and 0 reached red\n",
        "All 11 checks passed",
    ];
    check_lines(&lab.finish(0)?, &lines);
    Ok(())
}

#[test]
fn rsvp_heals_after_its_p_router_is_killed_on_af_xdp() -> Result<()> {
    on_xdp(|net| check_rsvp(Lab::start(net, Command::new(SOFTPE), &["rsvp"])?, "up on AF_XDP ("))
}

#[test]
fn rsvp_heals_after_its_p_router_is_killed_without_privileges() -> Result<()> {
    on_xdp(|net| check_rsvp(Lab::start(net, softpe_as_nobody(net)?, &["rsvp"])?, "on AF_PACKET"))
}

fn check_inter_as(name: &str, drop: &str) -> Result<()> {
    on_xdp(|net| {
        let output = Lab::start(net, Command::new(SOFTPE), &[name])?.finish(0)?;
        let lines = [
            "7 routers are up on AF_XDP (",
            "ok ping across the border",
            "ok blue1 broadcast 1 1 1 1 1 1 blue2 blue3\n",
            "ok leaf1 broadcast 1 1 1 1 1 1 root1 root3\n",
            "ok leaf1 to leaf2, across the border, reached nobody\n",
            "ok stream, no viewer 0 0 0 0 0 0 nobody\n",
            "ok stream, blue2 joined 20 20 20 20 20 0 blue2 x20\n",
            &format!("ok labels never given 0 0 0 0 0 0 nobody\nok asbr1 counted all as {drop}:"),
        ];
        check_lines(&output, &lines);
        Ok(())
    })
}

#[test]
fn inter_as_a_joins_two_ases_by_vlan() -> Result<()> {
    check_inter_as("inter-as-a", "no-circuit")
}

#[test]
fn inter_as_b_joins_two_ases_by_segments() -> Result<()> {
    check_inter_as("inter-as-b", "label-not-advertised")
}

#[test]
fn inter_as_c_joins_two_ases_by_labelled_routes() -> Result<()> {
    check_inter_as("inter-as-c", "label-not-advertised")
}

#[test]
fn inter_as_e_joins_two_ases_by_pseudowire() -> Result<()> {
    check_inter_as("inter-as-e", "label-not-advertised")
}

#[test]
fn list_names_every_lab() -> Result<()> {
    let output = Command::new(SOFTPE).args(["lab", "--list"]).output()?;
    let text = String::from_utf8(output.stdout)?;
    let names = Vec::from_iter(text.lines().filter_map(|line| line.split(' ').next()));
    assert!(output.status.success() && names.starts_with(&["tour", "video"]), "{text}");
    Ok(())
}
