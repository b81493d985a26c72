//! tshark reads what we encode with the values that we meant.

use std::net::IpAddr;

use softpe_wire::bgp::*;
use softpe_wire::ldp::Opaque;

use super::{INTERNAL, TWO_OCTET, block, capture, update, written};
use crate::support::{PE1, PE2, decode};
use crate::tshark;

/// A message that is known to decode to what it was made from, and what tshark has to show.
type Sample = (Vec<u8>, &'static str);

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn other(expected: Message, shown: &'static str) -> Sample {
    let octets = written(INTERNAL, |writer| match &expected {
        Message::Open(open) => writer.open(open).unwrap(),
        Message::EndOfRib(family) => writer.end_of_rib(*family),
        Message::Notification(notification) => writer.notification(notification),
        Message::KeepAlive => writer.keepalive(),
        Message::RouteRefresh { family, .. } => writer.route_refresh(*family),
        Message::Update(update) => writer.withdraw(&update.withdrawn),
    });
    assert_eq!(Message::decode(&octets, INTERNAL), Ok(expected));
    (octets, shown)
}

fn sample(session: Session, attributes: Attributes, route: Nlri, shown: &'static str) -> Sample {
    // tshark 4.0 wants a next hop of the AFI's family, although RFC 6515 does not.
    let ipv6 = route.family() == Family::McastVpnIpv6;
    let (next_hop, routes) = (if ipv6 { ip("2001:db8::1") } else { PE1.into() }, vec![route]);
    let octets =
        written(session, |writer| writer.announce(next_hop, &attributes, &routes).unwrap());
    let decoded = update(&octets, session);
    assert_eq!(decoded.announced, Some(Announced { next_hop, routes }));
    assert_eq!(decoded.attributes, attributes);
    (octets, shown)
}

fn route(route: Nlri, shown: &'static str) -> Sample {
    sample(INTERNAL, Attributes::default(), route, shown)
}

fn path(attributes: Attributes, shown: &'static str) -> Sample {
    sample(INTERNAL, attributes, Nlri::LabelBlock(block(1, 800)), shown)
}

fn sessions() -> Vec<Sample> {
    let mut open = Open::new(4_200_000_000, 90, PE1.into(), Family::KNOWN);
    open.capabilities.push(Capability::Other { code: 200, value: vec![1, 2] });
    let (withdrawn, accepted) =
        (vec![Nlri::LabelBlock(block(3, 16))], vec![AttributeType::MpUnreach]);
    let notification = |notification, shown| other(Message::Notification(notification), shown);
    vec![
        other(
            Message::Open(open),
            "type=1 open.version=4 open.myas=23456 open.holdtime=90 open.identifier=198.51.100.1
             cap.type=1,1,1,1,1,1,2,65,200 cap.mp.afi=1,25,25,1,2,1 cap.mp.safi=132,65,8,5,5,4
             cap.4as=4200000000 cap.unknown=01:02",
        ),
        other(Message::KeepAlive, "type=4 length=19"),
        other(
            Message::RouteRefresh { family: Family::Vpls, subtype: 0 },
            "type=5 route_refresh.afi=25 route_refresh.subtype=0 route_refresh.safi=65",
        ),
        other(Message::EndOfRib(Family::Vpls), "length=29,3 mp_unreach_nlri.safi=65"),
        other(
            Message::Update(Update { withdrawn, accepted, ..Update::default() }.into()),
            "type_code=15 mp_unreach_nlri.afi=25 vplsbgp.ce_id=3",
        ),
        notification(ErrorCode::HoldTimerExpired.into(), "type=3 notify.major_error=4"),
        notification(ErrorCode::ConnectionCollisionResolution.into(), "notify.minor_error_cease=7"),
        notification(
            Notification::too_many_routes(Family::Vpls, 1000),
            "notify.major_error=6 notify.minor_error_cease=1 notify.minor_data=00:19:41:00:00:03:e8",
        ),
        notification(
            Notification::unsupported_families([Family::Vpls]),
            "notify.major_error=2 notify.minor_error_open=7 cap.mp.afi=25 cap.mp.safi=65",
        ),
    ]
}

fn routes() -> Vec<Sample> {
    let rd = "198.51.100.1:7".parse().unwrap();
    let (source, group, originator) = (ip("203.0.113.1"), ip("233.252.0.1"), PE2.into());
    let (source6, group6) = (ip("2001:db8::1"), ip("ff0e::db8:0:1"));
    let selective = |source, group| SPmsi { rd, source, group, originator };
    let join = Join { rd, source_as: 65000, source, group };
    let v4 = |nlri: McastVpn, shown| route(Nlri::McastVpnIpv4(nlri.into()), shown);
    let v6 = |nlri: McastVpn, shown| route(Nlri::McastVpnIpv6(nlri.into()), shown);
    vec![
        route(
            Nlri::LabelBlock(LabelBlock { rd, offset: 9, size: 16, ..block(5, 1_048_000) }),
            "type_code=14,1,2 mp_reach_nlri.afi=25 mp_reach_nlri.safi=65 vplsad.length=17
             mp_reach_nlri.next_hop.ipv4=198.51.100.1 vplsad.rd=198.51.100.1:7 vplsbgp.ce_id=5
             vplsbgp.labelblock.offset=9 vplsbgp.labelblock.size=16
             vplsbgp.labelblock.base=1048000",
        ),
        route(
            Nlri::AutoDiscovery(AutoDiscovery { rd: "65000:70000".parse().unwrap(), pe: PE2.into() }),
            "vplsad.length=12 vplsad.rd=65000:70000 ad.pe_addr=198.51.100.2",
        ),
        route(
            Nlri::Membership(Membership::exact(65001, "65000:7".parse().unwrap())),
            "mp_reach_nlri.safi=132 prefix_length=96 originating_as=65001 community_prefix=65000:7",
        ),
        route(
            Nlri::Labelled(LabelledPrefix::host(PE2.into(), 1_048_000.try_into().unwrap())),
            "mp_reach_nlri.afi=1 mp_reach_nlri.safi=4 prefix_length=56 label_stack=1048000
             mp_reach_nlri_ipv4_prefix=198.51.100.2",
        ),
        route(Nlri::Membership(Membership::DEFAULT), "mp_reach_nlri.safi=132 length=43,10,1,0"),
        v4(
            McastVpn::IntraAsIPmsi(IntraAsIPmsi { rd, originator }),
            "mp_reach_nlri.afi=1 mp_reach_nlri.safi=5 mcast_vpn_nlri_route_type=1
             mcast_vpn_nlri_rd=00:01:c6:33:64:01:00:07 mcast_vpn_nlri_origin_router_ipv4=198.51.100.2",
        ),
        v4(
            McastVpn::InterAsIPmsi(InterAsIPmsi { rd, source_as: 64496 }),
            "mcast_vpn_nlri_route_type=2 mcast_vpn_nlri_source_as=64496",
        ),
        v4(
            McastVpn::SPmsi(selective(Some(source), Some(group))),
            "mcast_vpn_nlri_route_type=3 mcast_vpn_nlri_source_addr_ipv4=203.0.113.1
             mcast_vpn_nlri_group_addr_ipv4=233.252.0.1 mcast_vpn_nlri_length=22",
        ),
        v4(
            McastVpn::SPmsi(selective(None, Some(group))),
            "mcast_vpn_nlri_source_length=0 mcast_vpn_nlri_group_addr_ipv4=233.252.0.1",
        ),
        v4(
            McastVpn::Leaf { key: McastVpnKey::SPmsi(selective(None, None)), originator: PE1.into() },
            "mcast_vpn_nlri_route_type=4 mcast_vpn_nlri_origin_router_ipv4=198.51.100.1
             mcast_vpn_nlri_route_key=03:0e:00:01:c6:33:64:01:00:07:00:00:c6:33:64:02",
        ),
        v6(
            McastVpn::SourceActive { rd, source: source6, group: group6 },
            "mp_reach_nlri.afi=2 mcast_vpn_nlri_route_type=5
             mcast_vpn_nlri_source_addr_ipv6=2001:db8::1 mcast_vpn_nlri_group_addr_ipv6=ff0e::db8:0:1",
        ),
        v6(
            McastVpn::IntraAsIPmsi(IntraAsIPmsi { rd, originator: source6 }),
            "mcast_vpn_nlri_length=24 mcast_vpn_nlri_origin_router_ipv6=2001:db8::1
             mp_reach_nlri.next_hop.ipv6=2001:db8::1",
        ),
        v4(
            McastVpn::SharedTreeJoin(join),
            "mcast_vpn_nlri_route_type=6 mcast_vpn_nlri_source_as=65000
             mcast_vpn_nlri_source_addr_ipv4=203.0.113.1 mcast_vpn_nlri_group_addr_ipv4=233.252.0.1",
        ),
        v4(McastVpn::SourceTreeJoin(join), "mcast_vpn_nlri_route_type=7"),
    ]
}

fn paths() -> Vec<Sample> {
    let mut as_path = AsPath(vec![Segment { kind: SegmentType::Set, asns: vec![64500, 64501] }]);
    [4_200_000_000, 65001].into_iter().for_each(|asn| as_path.prepend(asn));
    let aggregator = Some(Aggregator { asn: 4_200_000_001, address: PE2.into() });
    let aggregated = Attributes { as_path, aggregator, ..Attributes::default() };
    let extended = |communities: &[ExtendedCommunity], shown| {
        path(Attributes { extended_communities: communities.into(), ..Default::default() }, shown)
    };
    let target = |text: &str| ExtendedCommunity::RouteTarget(text.parse().unwrap());
    let vpls_id = |text: &str| ExtendedCommunity::VplsId(text.parse().unwrap());
    let (root_vlan, leaf_vlan) = (100.try_into().unwrap(), 4094.try_into().unwrap());
    let flow_label = |transmit| FlowLabel { transmit, receive: !transmit };
    let plain = Layer2Info::vpls(1500);
    let first =
        Layer2Info { control_word: true, down: true, flow_label: flow_label(true), ..plain };
    let second =
        Layer2Info { sequenced: true, forwarder: true, flow_label: flow_label(false), ..plain };
    vec![
        path(
            Attributes {
                origin: Origin::Incomplete,
                med: Some(5),
                local_pref: Some(200),
                atomic_aggregate: true,
                communities: vec![Community::NO_EXPORT, "65000:9".parse().unwrap()],
                originator_id: Some(PE2.into()),
                cluster_list: vec![PE1.into(), PE2.into()],
                unknown: vec![RawAttribute { code: 200, flags: 0xe0, value: vec![7; 300] }],
                ..aggregated.clone()
            },
            "type_code=14,1,2,4,5,6,7,8,9,10,200 origin=2 multi_exit_disc=5 local_pref=200
             flags=0x80,0x40,0x40,0x80,0x40,0x40,0xc0,0xc0,0x80,0x80,0xf0 as_path_segment.type=2,1
             as_path_segment.as4=65001,4200000000,64500,64501 aggregator_as=4200000001
             aggregator_origin=198.51.100.2 community_wellknown=0xffffff01 community_as=65000
             community_value=9 originator_id=198.51.100.2
             path_attribute.cluster_id=198.51.100.1,198.51.100.2",
        ),
        sample(
            TWO_OCTET,
            aggregated,
            Nlri::LabelBlock(block(1, 800)),
            "type_code=14,1,2,7,17,18 as_path_segment.as2=65001,23456,64500,64501
             as_path_segment.as4=65001,4200000000,64500,64501 aggregator_as=23456,4200000001",
        ),
        extended(
            &["65000:70000", "198.51.100.1:7", "4200000000:8"].map(target),
            "ext_com.type=0,1,2 ext_com.stype_tr_as2=2 ext_com.stype_tr_IP4=2 ext_com.stype_tr_as4=2
             ext_com.value_as2=65000 ext_com.value_an4=70000 ext_com.value_IP4=198.51.100.1
             ext_com.value_as4=4200000000 ext_com.value_an2=7,8",
        ),
        extended(
            &["65000:1", "198.51.100.1:2"].map(vpls_id),
            "ext_com.stype_tr_as2=10 ext_com.stype_tr_IP4=10 ext_com.value_an4=1 ext_com.value_an2=2",
        ),
        extended(
            &[first, second].map(ExtendedCommunity::Layer2Info),
            "ext_com_l2.encaps_type=19,19 ext_com_l2.l2_mtu=1500,1500 ext_com_l2.c_flags=0x8a,0x25
             ext_com_l2.flag_c=1,0 ext_com_l2.flag_d=1,0 ext_com_l2.flag_s=0,1 ext_com_l2.flag_f=0,1",
        ),
        extended(
            &[ExtendedCommunity::ETree(ETree { leaf_only: true, can_map_vlans: false, root_vlan, leaf_vlan })],
            "ext_com_etree.root_vlan=100 ext_com_etree.leaf_vlan=4094 ext_com_etree.flag_p=1
             ext_com_etree.flag_v=0",
        ),
        extended(
            &[
                ExtendedCommunity::SourceAs { asn: 65000, four_octet: false },
                ExtendedCommunity::SourceAs { asn: 4_200_000_000, four_octet: true },
                ExtendedCommunity::VrfRouteImport { address: PE1.into(), number: 3 },
                ExtendedCommunity::Other { value: [3, 12, 0, 0, 0, 0, 0, 8] },
            ],
            "ext_com.stype_tr_as2=9 ext_com.value_as2=65000 ext_com.stype_tr_as4=9
             ext_com.value_as4=4200000000 ext_com.stype_tr_IP4=11 ext_com.value_IP4=198.51.100.1
             ext_com.value_an2=0,3 ext_com.tunnel_type=8",
        ),
    ]
}

fn tunnels() -> Vec<Sample> {
    let with = |pmsi, shown| path(Attributes { pmsi: Some(pmsi), ..Default::default() }, shown);
    let tunnel = |tunnel, shown| with(Pmsi::new(tunnel, 600.try_into().ok()), shown);
    let fec = P2mpFec { root: PE1.into(), opaque: Opaque::GenericLspId(5) };
    let tree = PimTree { sender: PE1.into(), group: ip("233.252.0.1") };
    vec![
        with(
            Pmsi { leaf_information_required: true, ..Pmsi::new(Tunnel::NoInformation, None) },
            "pmsi.tunnel.flags=1 pmsi.tunnel.type=0 mpls_label_value_20bits=0",
        ),
        tunnel(
            Tunnel::RsvpTe { p2mp_id: 9, tunnel_id: 7, extended_tunnel_id: PE1.into() },
            "pmsi.tunnel.flags=0 pmsi.tunnel.type=1 mpls_label_value_20bits=600 pmsi.rsvp.id=0.0.0.9
             pmsi.rsvp.tunnel_id=7 pmsi.rsvp.ext_tunnel_idv4=198.51.100.1",
        ),
        tunnel(
            Tunnel::Mldp(fec.clone()),
            "pmsi.tunnel.type=2 pmsi.mldp.fec.type=6 pmsi.mldp.fec.root_nodev4=198.51.100.1
             pmsi.mldp.fec.opaque_value_type=1 pmsi.mldp.fec.opaque_value_unique_id_rn=5",
        ),
        tunnel(
            Tunnel::PimSsm(tree),
            "pmsi.pimssm.root_node=198.51.100.1 pmsi.pimssm.pmulticast_group=233.252.0.1",
        ),
        tunnel(Tunnel::PimSm(tree), "pmsi.tunnel.type=4 pmsi.pimsm.sender_address=198.51.100.1"),
        tunnel(Tunnel::BidirPim(tree), "pmsi.bidir_pim_tree.pmulticast_group=233.252.0.1"),
        tunnel(Tunnel::IngressReplication { endpoint: PE2.into() }, "pmsi.ingress_rep_ip=198.51.100.2"),
        tunnel(
            Tunnel::MldpMp2mp { upstream: false, fec },
            "pmsi.tunnel.type=7 pmsi.mldp.fec.type=8 pmsi.mldp.fec.root_nodev4=198.51.100.1",
        ),
    ]
}

pub fn samples() -> Vec<Sample> {
    [sessions(), routes(), paths(), tunnels()].concat()
}

#[test]
fn tshark_reads_every_kind_of_message_route_and_attribute_as_it_was_meant() {
    let samples = samples();
    let capture = capture(samples.iter().map(|(octets, _)| octets));
    assert_eq!(decode(&capture, &[]).clean().frames().len(), samples.len());
    let Some(frames) = tshark::read(&capture) else { return };
    assert_eq!(frames.len(), samples.len());
    let mut faults = Vec::new();
    for ((_, shown), frame) in samples.iter().zip(&frames) {
        let mut fields = frame.bgp_messages().remove(0);
        for name in ["vplsbgp.labelblock.base", "label_stack"] {
            for label in fields.get_mut(name).into_iter().flatten() {
                *label = label.strip_suffix(" (bottom)").unwrap().into();
            }
        }
        let wrong = [frame.complaints(), tshark::lacking(&fields, shown)].concat();
        faults.extend((!wrong.is_empty()).then(|| format!("{wrong:?} in {fields:?}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn routes_fill_updates_and_come_out_of_any_segments() {
    let routes: Vec<_> = (1..=1000).map(|id| Nlri::LabelBlock(block(id, 800))).collect();
    let stream = written(INTERNAL, |writer| {
        writer.announce(PE1.into(), &Attributes::default(), &routes).unwrap();
        writer.withdraw(&routes);
    });
    let mut reader = MessageReader::default();
    let (mut announced, mut withdrawn, mut lengths) = (Vec::new(), Vec::new(), Vec::new());
    for segment in stream.chunks(7) {
        reader.push(segment);
        while let Some(Message::Update(update)) = reader.next_message().unwrap() {
            lengths.push(reader.last_octets().len());
            announced.extend(update.announced.into_iter().flat_map(|announced| announced.routes));
            withdrawn.extend(update.withdrawn);
        }
    }
    assert!(announced == routes && withdrawn == routes);
    // A route takes 19 octets, so 213 fit behind the 43 of an announcement and 214 behind 30.
    let expected =
        [[43 + 213 * 19; 4].into(), vec![43 + 148 * 19], vec![4096; 4], vec![30 + 144 * 19]];
    assert_eq!(lengths, expected.concat());

    // Joined in the middle of the first message.
    let frames = decode(&capture(stream[100..].chunks(1460)), &[]).clean();
    assert_eq!(frames.stdout.matches("label-block").count(), 2000 - 213);
}

#[test]
fn attributes_that_leave_no_room_are_refused_whole() {
    let routes = [Nlri::Membership(Membership::DEFAULT), Nlri::LabelBlock(block(1, 800))];
    let attempt = |len| {
        let unknown = vec![RawAttribute { code: 200, flags: 0xc0, value: vec![0; len] }];
        let (mut writer, attributes) =
            (MessageWriter::default(), Attributes { unknown, ..Default::default() });
        let outcome = writer.announce(PE1.into(), &attributes, &routes);
        (outcome, writer.len())
    };
    assert_eq!(attempt(4031), (Ok(()), 4078 + 4096));
    assert_eq!(attempt(4032), (Err(TooLong::Attributes), 0));
    assert_eq!(attempt(70_000), (Err(TooLong::Attributes), 0));
}
