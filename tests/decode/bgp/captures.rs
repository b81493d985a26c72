//! Other implementations' messages: our JSON against what tshark shows, field by field.

use std::net::IpAddr;

use serde_json::Value;
use softpe_wire::bgp::{Message, PORT, RouteDistinguisher};

use super::{INTERNAL, assert_encodes_back, written};
use crate::captures::{hex_lines, with_tshark};
use crate::support::{captures, decode, items};
use crate::translation::Translation;
use crate::tshark::Fields;

/// What tshark shows and we do not: framing, headings, and the parts of fields that are compared
/// whole. All else has to agree. A name that ends in a dot stands for all below it.
const FRAMING: &str = "
    marker update. flags flags. type_code mp_reach_nlri mp_unreach_nlri
    mp_reach_nlri.next_hop mp_reach_nlri.nbr_snpa as_path_segment as_path_segment.type
    as_path_segment.length communities community path_attribute.cluster_list ext_communities
    ext_community ext_com.type.auth ext_com.type.tran ext_com_l2.c_flags ext_com_l2.flag_z1
    ext_com_l2.flag_z345 vplsad.length mcast_vpn_nlri mcast_vpn_nlri_length pmsi.tunnel.id
    pmsi.mldp.fec.type pmsi.mldp.fec.address_length evpn.nlri evpn.nlri.esi.";

/// The RFCs' numbers for the words in our JSON.
const CODES: &str = "
    update=2 end-of-rib=2 keepalive=4 route-refresh=5 igp=0 egp=1 intra-as-i-pmsi=1
    inter-as-i-pmsi=2 s-pmsi=3 leaf=4 source-active=5 shared-tree-join=6 source-tree-join=7
    rsvp-te=1 mldp=2 pim-ssm=3 pim-sm=4 bidir-pim=5 ingress-replication=6";

#[test]
fn every_message_has_the_fields_that_tshark_shows() {
    let Some(files) = with_tshark(&["bgp-mvpn", "bgp-pmsi", "bgp-vpls"], PORT) else { return };
    for ((path, contents), theirs) in files {
        let ours = decode(&contents, &[]).clean().frames();
        let layers = ours.iter().flat_map(|frame| items(&frame["layers"]));
        let ours: Vec<_> = layers.filter(|layer| layer["protocol"] == "bgp").collect();
        let theirs: Vec<_> = theirs.iter().flat_map(|frame| frame.bgp_messages()).collect();
        assert!(!ours.is_empty() && ours.len() == theirs.len(), "messages in {path:?}");
        for (ours, mut theirs) in ours.into_iter().zip(theirs) {
            // The first length is the message's, and the others are the attributes'.
            theirs.get_mut("length").unwrap().truncate(1);
            // tshark does not read the PE Distinguisher Labels; `values` has these octets.
            let labels = theirs.get("type_code").is_some_and(|all| all.contains(&"27".into()));
            assert_eq!(labels, !items(&ours["messages"][0]["attributes"]["pe_labels"]).is_empty());
            let is_framing = |name: &str| {
                let covers = |f: &str| name == f || f.ends_with('.') && name.starts_with(f);
                FRAMING.split_whitespace().any(covers)
            };
            theirs.retain(|name, _| !is_framing(name));
            assert_eq!(translate(ours), theirs, "{path:?}");
        }
    }
}

#[test]
fn the_messages_of_our_families_encode_back_to_the_same_meaning() {
    let Some(files) = captures(&["bgp-mvpn", "bgp-vpls"]) else { return };
    for path in files {
        for line in hex_lines(&std::fs::read(&path).unwrap()) {
            match Message::decode(&line, INTERNAL).unwrap() {
                Message::Update(update) => {
                    assert!(update.announced.is_some() || !update.withdrawn.is_empty());
                    assert_encodes_back(&update, INTERNAL);
                }
                Message::EndOfRib(family) => {
                    let again = written(INTERNAL, |writer| writer.end_of_rib(family));
                    assert_eq!(Message::decode(&again, INTERNAL), Ok(Message::EndOfRib(family)));
                }
                other => panic!("{other:?} in {path:?}"),
            }
        }
    }
}

fn colons(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:02x}")).collect::<Vec<_>>().join(":")
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn number(octets: &[u8]) -> u32 {
    octets.iter().fold(0, |number, octet| number << 8 | u32::from(*octet))
}

fn rd(route: &Value) -> [u8; 8] {
    text(&route["rd"]).parse::<RouteDistinguisher>().unwrap().octets()
}

fn family(out: &mut Translation, prefix: &str, family: &Value) {
    let (afi, safi) = match text(family) {
        "ipv4-mcast-vpn" => (1, 5),
        "ipv6-mcast-vpn" => (2, 5),
        "l2vpn-vpls" => (25, 65),
        "l2vpn-evpn" => (25, 70),
        other => panic!("{other}"),
    };
    out.put(&format!("{prefix}.afi"), afi);
    out.put(&format!("{prefix}.safi"), safi);
}

/// Our layer in tshark's terms.
fn translate(layer: &Value) -> Fields {
    let (out, message) = (&mut Translation::new(CODES), &layer["messages"][0]);
    out.copy(layer, "length=length");
    out.copy(
        message,
        "type=type subtype=route_refresh.subtype next_hop=mp_reach_nlri.next_hop.ipv4",
    );
    match text(&message["type"]) {
        "end-of-rib" => family(out, "mp_unreach_nlri", &message["family"]),
        "route-refresh" => family(out, "route_refresh", &message["family"]),
        _ => {}
    }
    for (key, prefix) in [("announced", "mp_reach_nlri"), ("withdrawn", "mp_unreach_nlri")] {
        let routes = items(&message[key]);
        routes.iter().take(1).for_each(|route| family(out, prefix, &route["family"]));
        routes.iter().for_each(|route| nlri(out, route));
    }
    for opaque in items(&message["opaque"]) {
        let prefix = if opaque["withdrawn"] == true { "mp_unreach_nlri" } else { "mp_reach_nlri" };
        family(out, prefix, &opaque["family"]);
        out.copy(opaque, "next_hop=mp_reach_nlri.next_hop.ipv4");
        evpn(out, &hex::decode(text(&opaque["nlri"])).unwrap());
    }
    attributes(out, &message["attributes"]);
    std::mem::take(&mut out.fields)
}

fn nlri(out: &mut Translation, route: &Value) {
    if route["type"] == "label-block" {
        out.copy(route, "rd=vplsad.rd ve_id=vplsbgp.ce_id");
        out.copy(route, "offset=vplsbgp.labelblock.offset size=vplsbgp.labelblock.size");
        return out.put("vplsbgp.labelblock.base", format!("{} (bottom)", route["base"]));
    }
    out.copy(route, "type=mcast_vpn_nlri_route_type source_as=mcast_vpn_nlri_source_as");
    out.copy(route, "originator=mcast_vpn_nlri_origin_router_ipv4");
    match &route["key"] {
        Value::Null => out.put("mcast_vpn_nlri_rd", colons(&rd(route))),
        key => {
            assert_eq!(key["type"], "inter-as-i-pmsi");
            let source_as = (key["source_as"].as_u64().unwrap() as u32).to_be_bytes();
            let key = [&[2, 12][..], &rd(key), &source_as].concat();
            out.put("mcast_vpn_nlri_route_key", colons(&key));
        }
    }
    for key in ["source", "group"] {
        let Some(address) = route[key].as_str() else { continue };
        let (bits, version) = if address.contains(':') { (128, 6) } else { (32, 4) };
        out.put(&format!("mcast_vpn_nlri_{key}_length"), bits);
        out.put(&format!("mcast_vpn_nlri_{key}_addr_ipv{version}"), address);
    }
}

/// The octets that we leave opaque have to hold the route that tshark finds.
fn evpn(out: &mut Translation, nlri: &[u8]) {
    let (middle, [bits, address @ ..]) = nlri[10..].split_last_chunk::<5>().unwrap();
    out.put("evpn.nlri.rt", nlri[0]);
    out.put("evpn.nlri.len", nlri[1]);
    out.put("evpn.nlri.rd", colons(&nlri[2..10]));
    match nlri[0] {
        3 => out.put("evpn.nlri.etag", number(middle)),
        _ => out.put("evpn.nlri.esi", colons(middle)),
    }
    out.put("evpn.nlri.iplen", bits);
    out.put("evpn.nlri.ip.addr", IpAddr::from(*address));
}

fn attributes(out: &mut Translation, all: &Value) {
    out.copy(
        all,
        "origin=origin med=multi_exit_disc local_pref=local_pref ipv4_next_hop=next_hop
         originator_id=originator_id cluster_list=path_attribute.cluster_id",
    );
    for asn in all["as_path"].as_str().unwrap_or_default().split_whitespace() {
        out.put("as_path_segment.as4", asn);
    }
    for community in items(&all["communities"]) {
        out.split(community, ':', ["community_as", "community_value"]);
    }
    items(&all["extended_communities"]).iter().for_each(|community| extended(out, community));
    if all["pmsi"].is_object() {
        pmsi(out, &all["pmsi"]);
    }
}

fn extended(out: &mut Translation, community: &Value) {
    let value = &community["value"];
    let (kind, table, subtype) = match text(&community["type"]) {
        "route-target" if text(value).contains('.') => {
            out.split(value, ':', ["ext_com.value_IP4", "ext_com.value_an2"]);
            (1, "IP4", 2)
        }
        "route-target" => {
            out.split(value, ':', ["ext_com.value_as2", "ext_com.value_an4"]);
            (0, "as2", 2)
        }
        "source-as" => {
            out.copy(community, "asn=ext_com.value_as2");
            out.put("ext_com.value_an4", 0);
            (0, "as2", 9)
        }
        "vrf-route-import" => {
            out.copy(community, "address=ext_com.value_IP4 number=ext_com.value_an2");
            (1, "IP4", 11)
        }
        "layer2-info" => {
            out.copy(
                community,
                "encapsulation=ext_com_l2.encaps_type down=ext_com_l2.flag_d mtu=ext_com_l2.l2_mtu
                 forwarder=ext_com_l2.flag_f control_word=ext_com_l2.flag_c
                 sequenced=ext_com_l2.flag_s",
            );
            (0x80, "exp", 10)
        }
        _ => match &hex::decode(text(value)).unwrap()[..] {
            [2, subtype, rest @ ..] => {
                out.put("ext_com.value_as4", number(&rest[..4]));
                out.put("ext_com.value_an2", number(&rest[4..]));
                (2, "as4", *subtype)
            }
            [3, subtype, rest @ ..] => {
                out.put("ext_com.tunnel_type", number(&rest[4..]));
                (3, "opaque", *subtype)
            }
            _ => panic!("{community}"),
        },
    };
    out.put("ext_com.type", kind);
    out.put(&format!("ext_com.stype_tr_{table}"), subtype);
}

fn pmsi(out: &mut Translation, pmsi: &Value) {
    let tunnel = &pmsi["tunnel"];
    out.copy(pmsi, "leaf_information_required=pmsi.tunnel.flags label=mpls_label_value_20bits");
    if pmsi["label"].is_null() {
        out.copy(pmsi, "label_low_bits=evpn.nlri.vni");
    }
    out.copy(
        tunnel,
        "type=pmsi.tunnel.type endpoint=pmsi.ingress_rep_ip root=pmsi.mldp.fec.root_nodev4
         tunnel_id=pmsi.rsvp.tunnel_id extended_tunnel_id=pmsi.rsvp.ext_tunnel_idv4",
    );
    match text(&tunnel["type"]) {
        "rsvp-te" => {
            let id = tunnel["p2mp_id"].as_u64().unwrap() as u32;
            out.put("pmsi.rsvp.id", IpAddr::from(id.to_be_bytes()));
        }
        "mldp" => {
            let opaque = hex::decode(text(&tunnel["opaque"]["other"])).unwrap();
            out.family("pmsi.mldp.fec.address_family", &tunnel["root"]);
            out.put("pmsi.mldp.fec.opaque_length", opaque.len());
            out.put("pmsi.mldp.fec.opaque_value_type", opaque[0]);
            out.put("pmsi.mldp.fec.opaque_value_length", number(&opaque[1..3]));
            out.put("pmsi.mldp.fec.opaque_value_unique_id_rn", number(&opaque[3..7]));
        }
        "pim-ssm" => {
            out.copy(tunnel, "sender=pmsi.pimssm.root_node group=pmsi.pimssm.pmulticast_group")
        }
        "pim-sm" => {
            out.copy(tunnel, "sender=pmsi.pimsm.sender_address group=pmsi.pimsm.pmulticast_group")
        }
        _ => out.copy(
            tunnel,
            "sender=pmsi.bidir_pim_tree.sender group=pmsi.bidir_pim_tree.pmulticast_group",
        ),
    }
}
