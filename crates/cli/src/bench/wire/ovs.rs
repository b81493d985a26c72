//! Open vSwitch with AF_XDP ports. Its database, sockets and logs are all in one private directory.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use softpe_lab::{Node, Process, wait_until};

use super::case::{ACCESS, CORE, Case, INNER_LABEL, NEXT_HOP, PE, TREE_LABEL, TTL, pseudowire};

const PROGRAMS: [&str; 5] =
    ["ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl"];

fn find(program: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut places = env::split_paths(&path).map(|place| place.join(program));
    places.find(|file| file.is_file()).with_context(|| format!("{program} is not installed"))
}

pub fn check_installed() -> Result<()> {
    PROGRAMS.iter().try_for_each(|program| find(program).map(drop))
}

pub struct Switch {
    pub daemon: Process,
    _database: Process,
}

/// Runs the programs of one switch.
struct Tools<'a> {
    node: &'a Node,
    directory: &'a Path,
}

impl Tools<'_> {
    fn command(&self, program: &str, arguments: &str) -> Result<Command> {
        let mut command = Command::new(find(program)?);
        command.args(arguments.split_whitespace()).current_dir(self.directory);
        for place in ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"] {
            command.env(place, self.directory);
        }
        // The dispatcher costs time for each frame, and is pinned where it would outlive the run.
        command.env("LIBXDP_SKIP_DISPATCHER", "1");
        Ok(command)
    }

    fn run(&self, program: &str, arguments: &str) -> Result<String> {
        let output = self.node.output(&mut self.command(program, arguments)?)?;
        ensure!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).trim().into())
    }

    fn spawn(&self, program: &str, arguments: &str) -> Result<Process> {
        let log = self.directory.join(program).with_extension("log");
        self.node.spawn(self.command(program, arguments)?, &log)
    }
}

pub fn start(node: &Node, directory: &Path, case: Case, cpu: usize) -> Result<Switch> {
    let tools = Tools { node, directory };
    tools.run("ovsdb-tool", "create")?;
    let mut database = tools.spawn("ovsdb-server", "--remote=punix:db.sock")?;
    wait_until("the database of Open vSwitch", || {
        database.check_running()?;
        Ok(tools.run("ovs-vsctl", "--no-wait init").is_ok())
    })?;
    let mask = format!("{:x}{}", 1 << (cpu % 4), "0".repeat(cpu / 4));
    let settings = format!("other_config:pmd-cpu-mask={mask} other_config:emc-insert-inv-prob=1");
    tools.run("ovs-vsctl", &format!("--no-wait set Open_vSwitch . {settings}"))?;
    let daemon = tools.spawn("ovs-vswitchd", "--disable-system")?;

    let mut bridge =
        "--timeout=20 add-br pe -- set bridge pe datapath_type=netdev fail_mode=secure".to_owned();
    for port in [ACCESS, CORE] {
        bridge += &format!(" -- add-port pe {port} -- set interface {port} type=afxdp");
        bridge += " options:xdp-mode=native";
    }
    tools.run("ovs-vsctl", &bridge)?;
    for port in [ACCESS, CORE] {
        let error = tools.run("ovs-vsctl", &format!("get interface {port} error"))?;
        ensure!(error == "[]", "Open vSwitch cannot open an AF_XDP port: {error}");
    }
    for flow in flows(case) {
        tools.run("ovs-ofctl", &format!("-O OpenFlow13 add-flow pe {flow}"))?;
    }
    Ok(Switch { daemon, _database: database })
}

/// The same bytes as softpe sends, from fixed rules: nothing is learned.
fn flows(case: Case) -> Vec<String> {
    if case == Case::Tree {
        let inner = format!("mpls,mpls_label={INNER_LABEL},mpls_bos=1");
        return vec![
            format!(
                "in_port={CORE},mpls,mpls_label={TREE_LABEL},actions=pop_mpls:0x8847,goto_table:1"
            ),
            format!(
                "table=1,{inner},actions=decap(),decap(packet_type(ns=0,type=0)),output:{ACCESS}"
            ),
        ];
    }
    let copy = |index| {
        let [transport, service] = pseudowire(index).out_labels;
        let label = |label| format!("set_field:{label}->mpls_label,set_mpls_ttl:{TTL}");
        let labels = format!("encap(mpls),{},encap(mpls),{}", label(service), label(transport));
        let addresses = format!("set_field:{NEXT_HOP}->eth_dst,set_field:{PE}->eth_src");
        format!("clone({labels},encap(ethernet),{addresses},output:{CORE})")
    };
    let copies: Vec<String> = (0..case.copies()).map(copy).collect();
    vec![format!("in_port={ACCESS},actions={}", copies.join(","))]
}
