//! Routes that route target constraint, or a clash of keys, must not keep from a peer.

use softpe_sim::{BgpPeer, Network};
use softpe_wire::bgp::{
    Attributes, Family, Ipv6Community, Ipv6CommunityType, Join, McastVpn, Membership, Nlri,
};

use crate::bgp_support::*;

fn constrained(net: &mut Network, router: &str, asn: u32) -> BgpPeer {
    let mut peer = BgpPeer::connect(net, router, "dut");
    peer.establish(net, &open(net, router, asn, &Family::KNOWN));
    peer
}

#[test]
fn a_peer_is_offered_a_membership_that_it_will_not_take_for_a_loop() {
    let mut net = Network::new("a1-dut-a2 dut-c");
    let peers = [("a1", 1), ("a2", 1), ("c", 3)];
    net.start("dut", &bgp(AS, &[("a1", "asn = 1"), ("a2", "asn = 1"), ("c", "asn = 3")]));
    let mut sessions = peers.map(|(name, asn)| constrained(&mut net, name, asn));
    for (peer, (name, asn)) in sessions.iter_mut().zip(peers) {
        let mut wish = Attributes::default();
        wish.as_path.prepend(asn);
        announce(&mut net, peer, name, &Nlri::Membership(Membership::DEFAULT), &wish);
    }
    for peer in &mut sessions[..2] {
        let last = announced(&peer.received(&mut net)).pop();
        assert_eq!(last.map(|it| it.1.as_path.to_string()).as_deref(), Some("65000 3"));
    }
}

#[test]
fn a_route_with_an_ipv6_target_goes_to_a_peer_that_cannot_ask_for_it() {
    let mut net = Network::new("c-dut-e");
    net.start("dut", &bgp(AS, &[("c", CLIENT), ("e", "asn = 1")]));
    let (mut c, mut e) = (constrained(&mut net, "c", AS), constrained(&mut net, "e", 1));
    let (rd, address) = ("1:1".parse().unwrap(), "2001:db8::1".parse().unwrap());
    let (source, group) = ("2001:db8::2".parse().unwrap(), "ff3e::db8:1".parse().unwrap());
    let join = McastVpn::SourceTreeJoin(Join { rd, source_as: 1, source, group });
    let target = Ipv6Community { kind: Ipv6CommunityType::RouteTarget, address, number: 1 };
    let not_transitive = Ipv6Community { kind: 0x4001.into(), ..target };
    let sent = Attributes { ipv6_communities: vec![target, not_transitive], ..Default::default() };
    announce(&mut net, &mut c, "c", &Nlri::McastVpnIpv6(join.into()), &sent);
    let heard = announced(&e.received(&mut net));
    assert_eq!(Vec::from_iter(heard.iter().map(|it| &it.1.ipv6_communities)), [&[target]]);
}

#[test]
fn another_customers_path_with_the_same_key_does_not_silence_ours() {
    let mut net = Network::new("x-dut-y");
    net.start("dut", &(bgp(AS, &[("x", INTERNAL), ("y", INTERNAL)]) + &service(1, "a", 9, "")));
    let [mut x, mut y] = ["x", "y"].map(|name| scripted(&mut net, name, AS));
    let preferred = |number| Attributes { local_pref: Some(200), ..attributes(number) };
    assert_eq!(announce(&mut net, &mut x, "x", &block(1, 9), &preferred(2)), []);
    assert_eq!(y.received(&mut net), []);

    // The same customer's is the other home of our site.
    announce(&mut net, &mut x, "x", &block(1, 9), &preferred(1));
    assert_eq!(withdrawn(&y.received(&mut net)).len(), 1);
}

#[test]
fn a_target_is_wanted_until_its_last_membership_goes() {
    let mut net = Network::new("c-dut-i");
    net.start("dut", &bgp(AS, &[("c", CLIENT), ("i", INTERNAL)]));
    let (mut c, mut i) = (scripted(&mut net, "c", AS), constrained(&mut net, "i", AS));
    let (pe, target) = (net.id("c").into(), "65000:1".parse().unwrap());
    let table = Vec::from_iter((0..2000).map(|rd| block(rd, 1)));
    let wishes = (1..=2000).map(|asn| Nlri::Membership(Membership::exact(asn, target)));
    let wishes = Vec::from_iter(wishes);
    c.send(&mut net, |out| out.announce(pe, &attributes(1), &table).unwrap());
    let heard = i.send(&mut net, |out| out.announce(pe, &Attributes::default(), &wishes).unwrap());
    assert_eq!(announced(&heard).len(), table.len());
    assert_eq!(i.send(&mut net, |out| out.withdraw(&wishes[1..])), []);
    assert_eq!(withdrawn(&i.send(&mut net, |out| out.withdraw(&wishes[..1]))), table);
}
