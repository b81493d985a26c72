//! The instruments that the other tests trust, without any router.

use anyhow::{Result, bail};
use softpe_lab::{Frame, Io, Network, Node, Veth, fence};
use softpe_wire::{Mac, Tpid};

use crate::support::{SOFTPE, on, on_xdp, output, station};

#[test]
fn a_watched_link_passes_and_counts_every_frame_unchanged() -> Result<()> {
    on_xdp(|_| {
        let (left, right) = (Node::new("left")?, Node::new("right")?);
        let link = Veth::CORE.watch((&left, "wire"), (&right, "wire"))?;
        let (sender, receiver) = (left.interface("wire")?.tap()?, right.interface("wire")?.tap()?);
        let frames = [
            Frame::new(Mac::BROADCAST, station(1)).tag(Tpid::Dot1Ad, 0xa005).vlan(6).note("probe"),
            // A bridge that learned would hold this one back.
            Frame::new(station(1), station(2)).note("probe").padded(1614),
            Frame::new(Mac::SPANNING_TREE, station(1)).note("probe"),
        ];
        frames.iter().try_for_each(|frame| sender.send(frame))?;
        fence(
            |note| sender.send(&Frame::new(Mac::BROADCAST, station(1)).note(note)),
            &[&receiver],
        )?;
        assert_eq!(receiver.copies("probe")?, frames);
        assert_eq!(link.copies("probe")?, frames);
        assert_eq!((link.back.frames()?.len(), right.interface("wire")?.received()?), (0, 5));
        Ok(())
    })
}

#[test]
fn a_tap_that_has_lost_frames_refuses_to_count() -> Result<()> {
    on_xdp(|net| {
        let edge = net.router("edge", 1)?;
        let (host, sender) = (edge.host("a", 1)?, edge.node.interface("a")?.tap()?);
        let frame = Frame::new(host.mac, station(1)).note("flood").padded(1514);
        (0..10_000).try_for_each(|_| sender.send(&frame))?;
        assert!(host.tap.count("flood").is_err());
        host.tap.clear()?;
        sender.send(&frame)?;
        assert_eq!(host.tap.expect("flood").and(host.tap.count("flood"))?, 1);
        Ok(())
    })
}

#[test]
fn interfaces_change_as_asked() -> Result<()> {
    on(Io::Auto, &["ip", "ethtool"], |_| {
        let (left, right) = (Node::new("left")?, Node::new("right")?);
        Veth { mtu: 9000, queues: 4 }.join((&left, "wire"), (&right, "wire"))?;
        let wire = left.interface("wire")?;
        wire.set_mtu(1400)?;
        wire.set_mac(station(1))?;
        wire.set_queues(2)?;
        wire.down()?;
        let link = output(&left, "ip", &["link", "show", "wire"])?;
        for words in ["mtu 1400", "02:00:5e:00:53:01", "state DOWN"] {
            assert!(link.contains(words), "{link}");
        }
        let channels = output(&left, "ethtool", &["-l", "wire"])?;
        let rx = channels.lines().filter_map(|line| Some(line.strip_prefix("RX:")?.trim()));
        assert_eq!(Vec::from_iter(rx), ["4", "2"], "the most, and those in use");
        wire.delete()?;
        assert!(right.interface("wire").is_err());
        Ok(())
    })
}

#[test]
fn a_failure_comes_with_the_routers_logs() -> Result<()> {
    on_xdp(|outer| {
        let failure = Network::run(SOFTPE.as_ref(), outer.io(), |net| {
            net.router("pe", 1)?.start("no-such-key = 1")
        });
        let Err(error) = failure else { bail!("the router started") };
        let text = error.to_string();
        assert!(text.contains("log of pe:") && text.contains("no-such-key"), "{text}");
        Ok(())
    })
}
