//! LDP towards a peer that the test plays, on real sockets.

use std::io::Write;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use softpe_lab::wait_for;
use softpe_wire::ldp::{
    Fec, Hello, Initialization, LdpId, Message, Opaque, P2mpFec, PORT, PduWriter, Unmapping,
};

use crate::ldp::join;
use crate::support::on_xdp;

fn pdus(sender: Ipv4Addr, messages: &[Message]) -> Result<Vec<u8>> {
    let mut writer = PduWriter::new(LdpId::platform(sender));
    messages.iter().try_for_each(|message| writer.push(message).map(drop))?;
    Ok(writer.take())
}

#[test]
fn a_peer_that_stops_reading_holds_up_nobody_and_is_let_go() -> Result<()> {
    on_xdp(|net| {
        let (dut, x, other) = (net.router("dut", 1)?, net.router("x", 2)?, net.router("other", 3)?);
        let _links = [join(&dut, &x)?, join(&dut, &other)?];
        dut.node.sysctl("ipv4/tcp_wmem", "65536 65536 65536")?;
        dut.start("ldp = { hello-hold-time = 600, keepalive-time = 600 }")?;

        // Its transport address is the link's, which is the lower, so softpe connects.
        let address = x.address;
        let (listener, hellos) = x.node.enter(|| {
            Ok((TcpListener::bind((address, PORT))?, UdpSocket::bind((address, PORT))?))
        })?;
        listener.set_nonblocking(true)?;
        let hello = pdus(x.id, &[Message::Hello(Hello { hold_time: 600, ..Hello::default() })])?;
        let (mut stream, _) = wait_for("a connection", || {
            hellos.send_to(&hello, (Ipv4Addr::new(224, 0, 0, 2), PORT))?;
            Ok(listener.accept().ok())
        })?;
        stream.set_write_timeout(Some(Duration::from_secs(30)))?;
        let proposal = Initialization::new(LdpId::platform(dut.id), 600, Vec::new());
        stream.write_all(&pdus(x.id, &[Message::Initialization(proposal), Message::KeepAlive])?)?;

        // Each withdraw is answered by a release as long, so this comes to a megabyte.
        let fec = Fec::P2mp(P2mpFec { root: x.id.into(), opaque: Opaque::Other(vec![0; 4000]) });
        let megabyte = pdus(x.id, &vec![Message::LabelWithdraw(Unmapping::new(fec, None)); 250])?;
        stream.write_all(&megabyte)?;
        let wait_backlog = || {
            dut.wait_show("ldp neighbors", "a backlog", |rows| {
                let row = rows.iter().find(|row| row["lsr-id"] == json!(x.id))?;
                (row["backlog-bytes"].as_u64()? > 500_000).then_some(())
            })
        };
        wait_backlog()?;
        other.start("[ldp]")?;
        other
            .wait_row("ldp bindings", json!({ "fec": format!("{}/32", dut.id), "state": "up" }))?;
        wait_backlog()?;

        _ = (0..17).try_for_each(|_| stream.write_all(&megabyte));
        let error = "the peer does not read what is sent to it";
        dut.wait_row("ldp neighbors", json!({ "lsr-id": x.id, "last-error": error }))?;
        let neighbor =
            dut.wait_row("ldp neighbors", json!({ "lsr-id": other.id, "state": "up" }))?;
        ensure!(neighbor["last-error"].is_null(), "{neighbor}");
        Ok(())
    })
}
