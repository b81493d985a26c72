//! What a core port takes, and what it leaves to the kernel.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Frame, Network, PATIENCE, fence};
use softpe_wire::Mac;

use crate::support::{Pair, station};

on_both!(traffic_without_labels_reaches_the_kernel, only_known_labels_for_this_router_are_honoured);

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
