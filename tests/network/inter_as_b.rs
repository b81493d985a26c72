//! Option (b): swapped label blocks and segmented trees.

use softpe_control::bgp::view::SegmentRole;
use softpe_control::model::Model;
use softpe_control::model::view::State;
use softpe_sim::{BgpPeer, Network, frame, mac};
use softpe_wire::Mac;
use softpe_wire::bgp::{
    AsPath, Attributes, Community, ExtendedCommunity, Family, LabelBlock, McastVpls, McastVplsKey,
    Nlri, Pmsi, RouteTarget, Tunnel,
};
use softpe_wire::mpls::StackEntry;

use crate::bgp_support::{announced, attributes, open, pws, routes};
use crate::inter_as_streams::selective;
use crate::inter_as_support::*;
use crate::selective_support::{NEWS, play, watch};
use crate::support::label;

pub const SHARED: &str = "option = 'b', route-targets = ['65000:1', '65000:2']";
pub const SIGNALS: [&str; 3] = ["mldp", "rsvp-te", "ingress-replication"];

/// Makes a router of an AS with mLDP one of an AS with this technology.
pub fn with_signal(text: &str, signal: &str) -> String {
    let protocol = if signal == "rsvp-te" { "[rsvp]" } else { "[ldp]" };
    text.replace("[ldp]", protocol).replace("'mldp'", &format!("'{signal}'"))
}

pub fn asbr_b(name: &str, keys: &str) -> String {
    let (asn, other, its_asn) = if name == "wb" { (WEST, "eb", EAST) } else { (EAST, "wb", WEST) };
    let border = across(name, other, its_asn, &format!("{SHARED}, tree = 'all', {keys}"));
    format!("[ldp]\n{}{TREE}", asbr_bgp(asn, &border))
}

/// `edit` has each router's name and file.
pub fn stitched(signals: [&str; 2], keys: &str, edit: impl Fn(&str, String) -> String) -> Network {
    let mut net = Network::new("w1-wp-wb=eb-ep-e1 w2-wp ep-e2");
    for name in net.names() {
        let text = match &name[1..] {
            "p" => "[ldp]".into(),
            "b" => asbr_b(&name, keys),
            _ => pe(&name),
        };
        let signal = signals[usize::from(name.starts_with('e'))];
        net.start(&name, &with_signal(&edit(&name, text), signal));
    }
    net.run_seconds(8);
    net
}

/// The member that a PE has learned a station against.
pub fn learned(net: &mut Network, pe: &str, station: &str) -> Option<String> {
    let all = net.engine(pe).macs();
    let all = net.show(pe, |model, _| model.macs(&all));
    all.into_iter().find(|it| it.mac == mac(station)).map(|it| it.member)
}

#[track_caller]
fn assert_learns_against_the_sender(net: &mut Network) {
    for (from, at) in [("w1", "e1"), ("w2", "e1"), ("e1", "w2"), ("e2", "w2")] {
        net.broadcast(from);
        assert_eq!(learned(net, at, from), Some(format!("pw {}", net.id(from))));
    }
}

#[test]
fn each_pe_has_a_pseudowire_of_its_own_through_asbrs_that_only_swap_labels() {
    let mut net = stitched(["mldp"; 2], "", |_, text| text);
    assert_joined(&mut net);
    assert_learns_against_the_sender(&mut net);
    let asbr = net.id("wb");
    let abroad =
        pws(&mut net, "w1").into_iter().filter(|pw| &*pw.vpls == "s1" && pw.via == Some(asbr));
    assert_eq!(Vec::from_iter(abroad.map(|pw| pw.peer)), ["e1", "e2"].map(|pe| net.id(pe)));
    assert!(net.show("wb", Model::vpls).is_empty() && net.engine("wb").macs().is_empty());
    assert!(routes(&net, "eb", "65000:3").iter().all(|route| route.as_path.is_empty()));

    // Each P router pops the label of an LSP, and each ASBR swaps the pseudowire's.
    let trace = net.send("w1", "e1");
    assert_eq!(Vec::from_iter(trace.crossings.iter().map(|it| it.labels().len())), [2, 1, 1, 2, 1]);

    // What one ASBR shows as a tree's way out, the other shows as its way in.
    let (trace, w1) = (net.broadcast("w1"), net.id("w1"));
    let [west, east] = ["wb", "eb"].map(|asbr| {
        let mut all = net.segments(asbr).into_iter();
        all.find(|it| it.pe == w1 && it.route_targets == ["65000:1"]).unwrap()
    });
    let on_border = trace.crossings.iter().find(|it| it.to == "eb").unwrap().labels();
    assert_eq!((west.role, west.state, west.upstream), (SegmentRole::Inclusive, State::Up, w1));
    assert_eq!((west.out[0].to, west.out[0].label), (Some(net.address("eb")), Some(on_border[0])));
    assert_eq!((east.in_label, on_border.len()), (Some(on_border[0]), 1));
    assert!(west.in_tree.is_some() && east.out[0].tree.is_some());
    assert!(west.traffic.frames > 0 && east.traffic.frames == west.traffic.frames);
}

#[test]
fn segments_may_share_a_tunnel() {
    for signals in [["mldp", "rsvp-te"], ["rsvp-te", "mldp"]] {
        let mut net = stitched(signals, "aggregate = true", |_, text| text);
        assert_joined(&mut net);
        assert_learns_against_the_sender(&mut net);
        let rooted =
            net.show("eb", Model::trees).into_iter().filter(|it| it.name.starts_with("all"));
        assert_eq!(rooted.count(), 1);
    }
}

#[test]
fn an_as_with_ingress_replication_sends_and_takes_one_copy_at_the_border() {
    // The pseudowires of s1 have a control word and a flow label, which no tree has.
    let flows = |_: &str, text: String| text.replacen("ve-id", "flow-label = true, ve-id", 1);
    let mut net = stitched(["mldp", "ingress-replication"], "", flows);
    for (from, others) in [("w1", ["e1", "e2", "w2"]), ("e1", ["e2", "w1", "w2"])] {
        let trace = net.broadcast(from);
        assert_eq!((trace.receivers(), border_copies(&trace)), (others.into(), 1), "{from}");
        let trace = net.broadcast(&format!("{from}-leaf"));
        assert_eq!(trace.receivers(), ["e1-root", "e2-root", "w1-root", "w2-root"]);
        assert_eq!(border_copies(&trace), 1);
    }
    assert_learns_against_the_sender(&mut net);
}

#[test]
fn the_border_honours_only_the_blocks_and_segments_that_it_was_told_of() {
    let mut net = stitched(["mldp"; 2], "", |_, text| text);
    // In each of two services, a block for each of our two PEs and a segment for each of theirs.
    assert_eq!(border(&mut net, "wb").labels.len(), 2 * (2 * 16 + 2));
    assert_refuses_the_rest(&mut net);
    net.stop("w2");
    net.stop("e2");
    net.run_seconds(2);
    assert_eq!(border(&mut net, "wb").labels.len(), 2 * (16 + 1));
    net.cut("wb", "eb");
    net.run_seconds(1);
    assert!(net.segments("wb").iter().all(|it| it.out.is_empty()));
    assert!(pws(&mut net, "w1").is_empty());
}

/// w1 and e1 are hubs, and w2 and e2 spokes. Each exports the target that its own kind has.
#[test]
fn hubs_and_spokes_get_their_floods_and_streams_once() {
    let edit = |name: &str, text: String| {
        let with = |targets| selective(&text).replace("route-target = '65000:1'", targets);
        match &name[1..] {
            "1" => with("import = ['65000:1', '65000:9'], export = ['65000:1']"),
            "2" => with("import = ['65000:1'], export = ['65000:9']"),
            _ => text.replace("['65000:1'", "['65000:9', '65000:1'"),
        }
    };
    for signal in SIGNALS {
        let mut net = stitched([signal; 2], "", edit);
        net.run_seconds(20);
        for (from, to) in [("w1", "e1 e2 w2"), ("w2", "e1 w1"), ("e2", "e1 w1")] {
            assert_eq!(net.broadcast(from).receivers().join(" "), to, "{signal} from {from}");
        }
        for (viewer, from, to) in [("e2", "w1", "e2"), ("e1", "w2", "e1"), ("w2", "w1", "e1 e2 w2")]
        {
            watch(&mut net, viewer, NEWS);
            net.run_seconds(2);
            let got = play(&mut net, from, NEWS).receivers().join(" ");
            assert_eq!(got, to, "{signal} from {from}");
        }
    }
}

type Routes = Vec<(Nlri, Attributes)>;

/// The test plays `eb`, an ASBR that knows none of softpe's own communities.
fn scripted(wb: &str) -> (Network, BgpPeer, Routes) {
    let mut net = two_ases();
    net.start("wb", wb);
    net.run_seconds(8);
    let mut peer = BgpPeer::connect_on_link(&mut net, "eb", "wb");
    let open = open(&net, "eb", EAST, &[Family::Vpls, Family::McastVpls]);
    let sent = announced(&peer.establish(&mut net, &open));
    (net, peer, sent)
}

/// Announces a route for ingress replication, and gives what `wb` announces in turn.
fn send(
    (net, peer): (&mut Network, &mut BgpPeer),
    route: Nlri,
    with: Attributes,
    given: Option<i64>,
) -> Routes {
    let (endpoint, mut as_path) = (net.address("eb").into(), AsPath::default());
    as_path.prepend(EAST);
    let pmsi = Some(Pmsi::new(Tunnel::IngressReplication { endpoint }, given.map(label)));
    let with = Attributes { as_path, pmsi, local_pref: None, ..with };
    let mut heard = peer.send(net, |out| out.announce(endpoint, &with, [&route]).unwrap());
    net.run_seconds(2);
    heard.extend(peer.received(net));
    announced(&heard)
}

/// Its label block, and the key that answers that.
fn site(rd: &str, ve_id: i64) -> (Nlri, McastVplsKey) {
    let (rd, ve_id) = (rd.parse().unwrap(), ve_id.try_into().unwrap());
    let block = LabelBlock { rd, ve_id, offset: 1, size: 8, base: label(800) };
    (Nlri::LabelBlock(block), McastVplsKey::LabelBlock { rd, ve_id })
}

/// RFC 7117 sections 7.2.2.1 to 7.2.2.3.
#[test]
fn an_asbr_of_another_make_trades_the_routes_of_the_rfc_and_one_copy_each_way() {
    for (signal, inside) in [("'mldp'", Some("mldp")), ("'ingress-replication'", None)] {
        let (mut net, mut peer, sent) = scripted(&asbr_b("wb", "").replace("'mldp'", signal));
        let [wb, eb] = ["wb", "eb"].map(|asbr| net.address(asbr));
        let replication = Tunnel::IngressReplication { endpoint: wb.into() };
        let [(ours, our_key), (theirs, their_key)] = [site("1:1", 1), site("9:1", 7)];
        let (_, passed) = sent.iter().find(|(route, _)| route.key() == ours.key()).unwrap();
        assert_eq!((sent.len(), &passed.pmsi), (4, &Some(Pmsi::new(replication.clone(), None))));
        assert!(passed.route_targets().eq(attributes(1).route_targets()));

        let heard = send((&mut net, &mut peer), theirs, attributes(1), None);
        let [(route, answer)] = &heard[..] else { panic!("{heard:?}") };
        assert_eq!(*route, McastVpls::Leaf { key: their_key, originator: wb.into() }.into());
        assert_eq!(answer.communities, [Community::NO_ADVERTISE]);
        assert!(answer.route_targets().eq([RouteTarget::ipv4(eb, 0)]));
        let Pmsi { tunnel, label: given, .. } = answer.pmsi.clone().unwrap();
        assert_eq!(tunnel, replication);
        let held = routes(&net, "w1", "65000:1").into_iter().find(|it| !it.as_path.is_empty());
        let held = held.unwrap();
        assert_eq!(held.next_hop, net.id("wb"));
        assert_eq!(held.attributes["pmsi"]["tunnel"]["type"].as_str(), inside);

        let port = net.show("wb", Model::ports).into_iter().find(|port| port.border).unwrap();
        let stack = StackEntry::new(given.unwrap(), true, 9).to_bytes();
        let customer = frame(Mac::BROADCAST, mac("far"));
        let bytes = [&port.mac.unwrap().0[..], &mac("eb").0, &[0x88, 0x47], &stack, &customer];
        assert_eq!(net.inject_at("wb", "eb", &bytes.concat()).receivers(), ["w1", "w2"]);
        assert_eq!(learned(&mut net, "w1", "far").as_deref(), Some("pw 0.0.0.7"));

        // Only an answer with this ASBR's target counts.
        for (target, crossing) in [(eb, vec![]), (wb, vec![vec![label(4000)]])] {
            let leaf = McastVpls::Leaf { key: our_key, originator: eb.into() };
            let extended_communities =
                vec![ExtendedCommunity::RouteTarget(RouteTarget::ipv4(target, 0))];
            let with = Attributes { extended_communities, ..Attributes::default() };
            send((&mut net, &mut peer), leaf.into(), with, Some(4000));
            let copies = net.broadcast("w1").crossings.into_iter().filter(|it| it.to == "eb");
            assert_eq!(Vec::from_iter(copies.map(|it| it.labels())), crossing);
        }
    }
}

#[test]
fn a_nameless_site_with_the_same_rd_does_not_keep_a_pes_streams_from_crossing() {
    let (mut net, mut peer, _) = scripted(&asbr_b("wb", ""));
    net.stop("w1");
    send((&mut net, &mut peer), site("2:1", 1).0, attributes(1), None);
    net.reload("w2", &selective(&pe("w2")));
    net.run_seconds(2);
    let heard = announced(&peer.received(&mut net));
    // The stream, and (*,*).
    assert_eq!(heard.iter().filter(|(route, _)| route.family() == Family::McastVpls).count(), 2);
}
