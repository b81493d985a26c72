//! What a core port takes, and what it leaves to the kernel.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Frame, Network, PATIENCE, UDP_PORT, fence};
use softpe_wire::Mac;

use crate::support::{Pair, station};

on_both!(
    traffic_without_labels_reaches_the_kernel,
    only_known_labels_for_this_router_are_honoured,
    ip_under_explicit_null_reaches_the_kernel
);

fn traffic_without_labels_reaches_the_kernel(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    pair.start("", "")?;
    let Pair { a, pe1, pe2, b, .. } = &pair;

    let listener = pe2.node.enter(|| Ok(TcpListener::bind((pe2.address, 0))?))?;
    let address = listener.local_addr()?;
    let mut client = pe1.node.enter(|| Ok(TcpStream::connect_timeout(&address, PATIENCE)?))?;
    let (mut server, mut received) = (listener.accept()?.0, String::new());
    client.write_all(b"<for the kernel>")?;
    drop(client);
    server.set_read_timeout(Some(PATIENCE))?;
    server.read_to_string(&mut received)?;
    assert_eq!(received, "<for the kernel>");

    a.fence(&[b])?;
    assert_eq!(b.tap.count("for the kernel")?, 0);
    Ok(())
}

fn ip_under_explicit_null_reaches_the_kernel(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    pair.start_pe1("", "")?;
    let Pair { a, pe1, pe2, .. } = &pair;
    let socket = pe1.node.enter(|| Ok(UdpSocket::bind((pe1.id, UDP_PORT))?))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let core = pe2.node.interface("pe1")?.tap()?;
    let send = |start: Frame, note: &str| {
        core.send(&start.mpls(&[0], 64).udp(pe2.address.into(), pe1.id.into(), note)?)
    };
    send(Frame::new(station(8), station(9)), "for another router")?;
    send(pair.to_pe1()?.vlan(7), "in another VLAN")?;
    send(pair.to_pe1()?, "ours")?;
    let mut datagram = [0; 64];
    let len = socket.recv(&mut datagram)?;
    assert_eq!(&datagram[..len], b"<ours>");

    // Above another label it is the engine's to pop.
    let labelled = |note: &str| {
        let inner = Frame::new(Mac::BROADCAST, station(1)).note(note);
        core.send(&pair.to_pe1()?.mpls(&[0, 101], 64).control_word().then(&inner))
    };
    fence(labelled, &[&a.tap])?;
    assert_eq!(pe1.show("drops")?, [serde_json::Value::Null; 0]);
    Ok(())
}

fn only_known_labels_for_this_router_are_honoured(net: &Network) -> Result<()> {
    let pair = Pair::new(net)?;
    pair.start_pe1("", "")?;
    let core = pair.pe2.node.interface("pe1")?.tap()?;
    let send = |start: Frame, label, note: &str| {
        let inner = Frame::new(Mac::BROADCAST, station(1)).note(note);
        core.send(&start.mpls(&[label], 64).control_word().then(&inner))
    };
    send(pair.to_pe1()?, 999, "unknown label")?;
    send(Frame::new(station(8), station(9)), 101, "for another router")?;
    send(pair.to_pe1()?.vlan(7), 101, "in another VLAN")?;
    fence(|note| send(pair.to_pe1()?, 101, note), &[&pair.a.tap])?;
    assert_eq!(pair.a.tap.frames()?.len(), 2, "only the markers");
    pair.pe1.wait_row("drops", json!({ "port": "pe2", "reason": "unknown-label", "frames": 1 }))?;
    Ok(())
}
