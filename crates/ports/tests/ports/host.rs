//! What is done to the host, and what is left as it was.

use std::net::UdpSocket;
use std::process::Command;

use softpe_channel::{Io, PortMode, PortRole};
use softpe_ports::{OpenError, probe};

use crate::BOTH;
use crate::rig::*;

fn changes_are_undone(rig: &mut Rig) {
    veth("ac", "", "");
    sh("ethtool -K ac gro on");
    let state = || sh("ethtool -k ac; ip -d link show dev ac; tc qdisc show dev ac");
    let (before, port) = (state(), rig.access(0, "ac"));
    let offloads = ["generic-receive-offload: off", "rx-vlan-offload: off", "stag-hw-parse: off"];
    for change in offloads.into_iter().chain(["promiscuity 1"]) {
        assert!(state().contains(change), "{change}");
    }
    drop(port);
    // Another test's child may hold the descriptors until it calls `exec`.
    until("the interface to be as it was", || state() == before);
}

fn host_is_silent(rig: &mut Rig) {
    veth("own", "address 02:00:00:00:00:01", "");
    sh("ip address add 192.0.2.1/24 dev own
        ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev own");
    let (socket, far) = (UdpSocket::bind("192.0.2.1:7").unwrap(), Tap::on("own-far"));
    socket.set_nonblocking(true).unwrap();
    let builder = etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 0, 2], [2, 0, 0, 0, 0, 1]);
    let (builder, mut question) = (builder.ipv4([192, 0, 2, 2], [192, 0, 2, 1], 9), vec![]);
    builder.udp(7, 7).write(&mut question, b"?").unwrap();

    let port = rig.access(1, "own");
    far.send(&question);
    assert_eq!(rig.receive(1, 1).concat(), question);
    assert!(socket.recv(&mut [0; 9]).is_err());
    let _ = socket.send_to(b"!", "192.0.2.2:7");
    rig.send(1, &[frame(60)]);
    assert_eq!(far.next(), frame(60));

    drop(port);
    until("the host to hear", || {
        far.send(&question);
        socket.recv(&mut [0; 9]).is_ok()
    });
    until("the host to speak", || socket.send_to(b"!", "192.0.2.2:7").is_ok());
}

#[test]
fn an_interface_is_put_back_as_it_was() {
    isolated(BOTH, changes_are_undone);
}

#[test]
fn the_host_neither_hears_nor_speaks_on_a_circuit() {
    isolated(BOTH, host_is_silent);
}

#[test]
fn another_owners_program_is_reported_and_left_alone() {
    isolated(&[Io::AfXdp], |owner| {
        veth("ac", "", "");
        let _port = owner.access(0, "ac");
        let link = sh("ip link show dev ac");
        let program = link.split_once("prog/xdp id ").unwrap().1.split(' ').next().unwrap();
        match Rig::new(Io::Auto).opener.open(&spec("ac", PortRole::Access)) {
            Err(OpenError::Blocked(why)) => assert!(why.cause.ends_with(&format!("id {program}"))),
            other => panic!("{:?}", other.map(|(port, _)| port.info().clone())),
        }
        Tap::on("ac-far").send(&frame(60));
        assert_eq!(owner.receive(0, 1), [frame(60)]);
    });
}

#[test]
fn an_interface_that_is_missing_or_not_ethernet_is_refused() {
    isolated(BOTH, |rig| {
        let loopback = spec("lo", PortRole::Access);
        let missing = softpe_channel::PortSpec { ifindex: 999, ..loopback.clone() };
        for (spec, words) in [(loopback, "Ethernet frames"), (missing, "create the interface")] {
            let error = rig.opener.open(&spec).err().unwrap().to_string();
            assert!(error.contains(words), "{error}");
        }
    });
}

/// A process with threads cannot enter a user namespace, so the test runs itself again in one.
#[test]
fn a_user_namespace_gets_af_packet() {
    const INSIDE: &str = "SOFTPE_TEST_IN_USER_NAMESPACE";
    if std::env::var_os(INSIDE).is_none() {
        return isolated(&[Io::AfPacket], |_| {
            let mut again = Command::new("unshare");
            again.arg("-Urn").arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
            let output = again.arg("a_user_namespace_gets_af_packet").output().unwrap();
            let report = String::from_utf8_lossy(&output.stdout);
            assert!(report.contains("ok. 1 passed"), "{report}");
        });
    }
    assert_eq!(probe(Io::Auto, BUFFERS, 1), Ok(Io::AfPacket));
    assert!(probe(Io::AfXdp, BUFFERS, 1).unwrap_err().cure.contains("CAP_BPF"));
    isolated(&[Io::Auto], |rig| {
        changes_are_undone(rig);
        host_is_silent(rig);
        assert_eq!(rig.access(0, "ac").info().mode, PortMode::AfPacket);
    });
}
