//! Inclusive trees, towards a scripted PE of another make.

use softpe_control::model::Model;
use softpe_sim::{BgpPeer, LdpPeer, Network, frame, mac};
use softpe_wire::bgp::{
    Attributes, AutoDiscovery, ETree, ExtendedCommunity, Layer2Info, McastVpls, Nlri, Pmsi, SPmsi,
    Tunnel, VplsId,
};
use softpe_wire::ldp::{Capability, Fec, Mapping, Message, Opaque, P2mpFec};
use softpe_wire::{Label, Mac};

use crate::bgp_support::{self as bgp, AS, INTERNAL, announce, announced, attributes, block};
use crate::support::{assert_says, label};

/// `dut` has service 1 on port `a` and service 2 on port `b`. The test plays its neighbour `x`.
struct Trial {
    net: Network,
    bgp: BgpPeer,
    ldp: LdpPeer,
    /// The tree that `dut` announced for service 1.
    theirs: Option<Pmsi>,
}

impl Trial {
    fn new(send: &str) -> Self {
        Self::edited(send, |text| text)
    }

    fn edited(send: &str, edit: impl Fn(String) -> String) -> Self {
        let mut net = Network::new("dut-x");
        let text = format!(
            "lsp = [{{ to = '@x', interface = 'x', next-hop = '@x' }}]
            tree = [{{ name = 'all', signal = 'mldp' }}]
            [ldp]\n{}{}send = [{send}]\n{}",
            bgp::bgp(AS, &[("x", INTERNAL)]),
            bgp::service(1, "a", 2, ""),
            bgp::service(2, "b", 2, "")
        );
        net.start("dut", &edit(text));
        net.settle();
        let mut ldp = LdpPeer::new(&net, "x", "dut");
        ldp.establish(&mut net, &[Capability::P2mp]);
        let mut bgp = BgpPeer::connect(&mut net, "x", "dut");
        let open = bgp::open(&net, "x", AS, &softpe_wire::bgp::Family::KNOWN[1..]);
        let routes = announced(&bgp.establish(&mut net, &open));
        Self { net, bgp, ldp, theirs: routes.into_iter().find_map(|(_, it)| it.pmsi) }
    }

    fn tree(&self, root: &str, number: u32) -> Tunnel {
        Tunnel::Mldp(P2mpFec {
            root: self.net.id(root).into(),
            opaque: Opaque::GenericLspId(number),
        })
    }

    fn announce(&mut self, service: u32, attributes: Attributes) {
        announce(&mut self.net, &mut self.bgp, "x", &block(service, 1), &attributes);
    }

    /// Gives the labels with which `dut` then joins.
    fn offer(&mut self, service: u32, tunnel: Tunnel, inner: Option<i64>) -> Vec<Label> {
        let pmsi = Some(Pmsi::new(tunnel, inner.map(label)));
        self.announce(service, Attributes { pmsi, ..attributes(service) });
        self.joins()
    }

    fn joins(&mut self) -> Vec<Label> {
        let join = |message| match message {
            Message::LabelMapping(it) if matches!(it.fecs[..], [Fec::P2mp(_)]) => Some(it.label),
            _ => None,
        };
        self.ldp.received(&mut self.net).into_iter().filter_map(join).collect()
    }

    /// The ports that get a broadcast with these labels.
    fn receivers(&mut self, outer: Label, inner: Option<u32>) -> String {
        let mut packet = vec![1, 0, 0x5e, 0x80, 0, 0, 2, 0, 0, 0, 0, 9, 0x88, 0x47];
        packet.extend((outer.get() << 12 | u32::from(inner.is_none()) << 8 | 0xff).to_be_bytes());
        packet.extend(inner.into_iter().flat_map(|inner| (inner << 12 | 0x1ff).to_be_bytes()));
        packet.extend(frame(Mac::BROADCAST, mac("far")));
        self.net.inject_at("dut", "x", &packet).receivers().join(" ")
    }

    /// The top label of each copy of a broadcast from `a`.
    fn sent(&mut self) -> Vec<u32> {
        self.net.broadcast("a").crossings.iter().map(|copy| copy.labels()[0].get()).collect()
    }
}

#[test]
fn a_root_may_begin_and_end_aggregation_on_one_tunnel() {
    let mut it = Trial::new("");
    let [outer] = it.offer(1, it.tree("x", 7), None)[..] else { panic!("no join") };
    assert_eq!([it.receivers(outer, None), it.receivers(outer, Some(602))], ["a", ""]);
    assert_eq!(it.offer(2, it.tree("x", 7), Some(602)), []);
    assert_eq!([it.receivers(outer, None), it.receivers(outer, Some(602))], ["", "b"]);
    assert_eq!(it.offer(1, it.tree("x", 7), Some(601)), []);
    assert_eq!([601, 602, 603].map(|inner| it.receivers(outer, Some(inner))), ["a", "b", ""]);
    it.announce(2, attributes(2));
    assert_eq!(it.offer(1, it.tree("x", 7), None), []);
    assert_eq!([it.receivers(outer, None), it.receivers(outer, Some(602))], ["a", ""]);
    it.announce(1, attributes(1));
    assert_eq!(it.receivers(outer, None), "");
}

#[test]
fn two_services_that_claim_one_label_or_one_bare_tree_get_nothing() {
    for (second_tree, inner) in [(7, Some(600)), (8, Some(600)), (7, None)] {
        let mut it = Trial::new("");
        let outer = it.offer(1, it.tree("x", 7), inner)[0];
        let arrives = |it: &mut Trial| it.receivers(outer, inner.map(|inner| inner as u32));
        assert_eq!(arrives(&mut it), "a");
        it.offer(2, it.tree("x", second_tree), inner);
        assert_eq!(arrives(&mut it), "");

        // The claim stands while its pseudowire is down.
        let pmsi = Some(Pmsi::new(it.tree("x", second_tree), inner.map(label)));
        it.announce(2, Attributes { pmsi, ..bgp::with_info(2, Layer2Info::vpls(9000)) });
        assert_eq!(arrives(&mut it), "");
        it.announce(2, attributes(2));
        assert_eq!(arrives(&mut it), "a");
    }
}

#[test]
fn a_tree_that_cannot_be_taken_is_not_joined_and_the_pseudowire_stays() {
    let mut it = Trial::new("");
    let x = it.net.id("x").into();
    let long = Opaque::Other([&[200, 1, 44][..], &[0; 300]].concat());
    for (tunnel, inner) in [
        (it.tree("dut", 7), Some(600)),
        (
            Tunnel::Mldp(P2mpFec {
                root: [198, 51, 100, 77].into(),
                opaque: Opaque::GenericLspId(7),
            }),
            None,
        ),
        (Tunnel::Mldp(P2mpFec { root: x, opaque: long }), None),
        (it.tree("x", 7), Some(3)),
        (Tunnel::RsvpTe { p2mp_id: 1, tunnel_id: 1, extended_tunnel_id: x }, None),
        (Tunnel::IngressReplication { endpoint: x }, Some(600)),
        (Tunnel::NoInformation, None),
    ] {
        assert_eq!(it.offer(1, tunnel, inner), []);
        assert_eq!((it.net.show("dut", Model::trees).len(), it.sent()), (1, vec![801]));
    }
    let [root_vlan, leaf_vlan] = [100, 101].map(|id: i64| id.try_into().unwrap());
    let mut tagged = Attributes { pmsi: Some(Pmsi::new(it.tree("x", 7), None)), ..attributes(1) };
    let e_tree = ETree { root_vlan, leaf_vlan, leaf_only: false, can_map_vlans: false };
    tagged.extended_communities.push(ExtendedCommunity::ETree(e_tree));
    it.announce(1, tagged);
    assert_eq!(it.joins(), []);
}

#[test]
fn a_member_never_gets_both_copies_whatever_it_announces() {
    let mut it = Trial::new("{ tree = 'all' }");
    let Some(Pmsi { tunnel: Tunnel::Mldp(fec), label: None, .. }) = it.theirs.clone() else {
        panic!("{:?}", it.theirs)
    };
    it.announce(1, attributes(1));
    it.ldp.send(&mut it.net, Message::LabelMapping(Mapping::new(Fec::P2mp(fec), label(70))));
    assert_eq!(it.sent(), [801]);
    it.net.run_seconds(1);
    assert_eq!(it.sent(), [70]);

    let x = it.net.id("x").into();
    it.offer(1, Tunnel::RsvpTe { p2mp_id: 1, tunnel_id: 1, extended_tunnel_id: x }, None);
    assert_eq!(it.sent(), [801]);
    let reason = it.net.show("dut", Model::trees).remove(0).sent.remove(0).reason;
    assert_says(reason, "uses tunnel type 1");
    it.offer(1, Tunnel::IngressReplication { endpoint: x }, None);
    assert_eq!(it.sent(), [801]);
}

#[test]
fn every_label_block_carries_the_tree() {
    let mut it = Trial::new("{ tree = 'all' }");
    let heard = announce(&mut it.net, &mut it.bgp, "x", &block(1, 40), &attributes(1));
    let [(_, attributes)] = &announced(&heard)[..] else { panic!("{heard:?}") };
    assert!(attributes.pmsi.is_some() && attributes.pmsi == it.theirs);
}

#[test]
fn the_trees_of_a_members_other_vpls_are_not_joined_though_it_has_our_target() {
    let mut it = Trial::edited("", |text| text.replacen("ve-id = 2", "vpls-id = '65000:1'", 1));
    let pe = it.net.id("x");
    for (number, joins) in [(9, 0), (1, 2)] {
        let rd = format!("9:{number}").parse().unwrap();
        let id = VplsId::from_octets([0, 0x0a, 0xfd, 0xe8, 0, 0, 0, number]).unwrap();
        let [selective, mut inclusive] = [100, 200].map(|first| {
            let pmsi = Some(Pmsi::new(it.tree("x", first + u32::from(number)), None));
            Attributes { pmsi, ..attributes(1) }
        });
        inclusive.extended_communities.push(ExtendedCommunity::VplsId(id));
        // The S-PMSI route comes first, before it can be told whose it is.
        let all = McastVpls::SPmsi(SPmsi { rd, source: None, group: None, originator: pe.into() });
        announce(&mut it.net, &mut it.bgp, "x", &all.into(), &selective);
        let vsi = Nlri::AutoDiscovery(AutoDiscovery { rd, pe });
        announce(&mut it.net, &mut it.bgp, "x", &vsi, &inclusive);
        assert_eq!(it.joins().len(), joins, "VPLS-id 65000:{number}");
    }
}
