//! MCAST-VPLS towards a scripted PE of another make.
//!
//! No dissector knows SAFI 8. So its octets are laid out here from RFC 7117 section 9.2, RFC 6514
//! section 5 and RFC 4271 section 4.3, and none comes from softpe's encoder or goes to its decoder.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use softpe_control::model::Model;
use softpe_sim::{BgpPeer, LdpPeer, Network};
use softpe_wire::bgp::Family;
use softpe_wire::ldp::{Capability, Fec, Mapping, Message, Opaque, P2mpFec};

use crate::bgp_support::{self as bgp, AS, INTERNAL, announce, attributes, block};
use crate::selective_support::*;
use crate::support::{assert_says, label};

const COMMUNITIES: u8 = 8;
const MP_REACH: u8 = 14;
const MP_UNREACH: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const PMSI_TUNNEL: u8 = 22;

/// AFI 25 and SAFI 8.
const FAMILY: [u8; 3] = [0, 25, 8];
/// Type 0, 2:1 and 9:1.
const DUT_RD: [u8; 8] = [0, 0, 0, 2, 0, 0, 0, 1];
const X_RD: [u8; 8] = [0, 0, 0, 9, 0, 0, 0, 1];
/// Two-octet AS specific, route target, 65000:1.
const TARGET: [u8; 8] = [0x00, 0x02, 0xfd, 0xe8, 0, 0, 0, 1];
const NO_EXPORT: [u8; 4] = [0xff, 0xff, 0xff, 0x01];
/// Leaf Information Required, no tunnel information, no label.
const TRACKING: [u8; 5] = [0x01, 0, 0, 0, 0];

type Attributes = BTreeMap<u8, Vec<u8>>;

/// `dut` has service 1 on port `a2`. The test plays its neighbour `x`, which is a member.
struct Trial {
    net: Network,
    bgp: BgpPeer,
    ldp: LdpPeer,
    dut: [u8; 4],
    x: [u8; 4],
    /// The MCAST-VPLS routes that `dut` has announced and not withdrawn.
    held: BTreeMap<Vec<u8>, Attributes>,
}

/// Type 3, with the length of each address in bits before it.
fn s_pmsi(rd: [u8; 8], (source, group): (&str, &str), originator: [u8; 4]) -> Vec<u8> {
    let field = |text: &str| match text.parse() {
        Ok(IpAddr::V4(address)) => [&[32][..], &address.octets()].concat(),
        Ok(IpAddr::V6(address)) => [&[128][..], &address.octets()].concat(),
        Err(_) => vec![0],
    };
    let body = [&rd[..], &field(source), &field(group), &originator].concat();
    [&[3, body.len() as u8][..], &body].concat()
}

/// Type 4, whose key is the whole of the route that it answers.
fn leaf_ad(key: &[u8], originator: [u8; 4]) -> Vec<u8> {
    [&[4, key.len() as u8 + 4][..], key, &originator].concat()
}

/// IPv4 address specific, route target, with a local part of 0.
fn target_of(router: [u8; 4]) -> Vec<u8> {
    [&[0x01, 0x02][..], &router, &[0, 0]].concat()
}

/// The label is in the high 20 bits of three octets.
fn pmsi(flags: u8, kind: u8, label: u32, identifier: &[u8]) -> Vec<u8> {
    [&[flags, kind][..], &(label << 4).to_be_bytes()[1..], identifier].concat()
}

/// A P2MP FEC element: IPv4, the root, and an opaque value of type 1 (RFC 6388 section 2.2).
fn p2mp_fec(root: [u8; 4], number: u32) -> Vec<u8> {
    [&[6, 0, 1, 4][..], &root, &[0, 7, 1, 0, 4], &number.to_be_bytes()].concat()
}

fn update(attributes: &[(u8, u8, &[u8])]) -> Vec<u8> {
    let attribute = |&(flags, code, value): &(u8, u8, &[u8])| {
        [&[flags | 0x10, code][..], &(value.len() as u16).to_be_bytes(), value].concat()
    };
    let all = Vec::from_iter(attributes.iter().flat_map(attribute));
    let [length, attributes_length] =
        [23 + all.len(), all.len()].map(|it| (it as u16).to_be_bytes());
    [&[0xff; 16][..], &length, &[2], &[0, 0], &attributes_length, &all].concat()
}

fn take<'a>(octets: &mut &'a [u8], count: usize) -> &'a [u8] {
    octets.split_off(..count).unwrap()
}

fn number(octets: &[u8]) -> usize {
    octets.iter().fold(0, |sum, octet| sum << 8 | usize::from(*octet))
}

fn sections(hd: &str) -> String {
    format!(
        "lsp = [{{ to = '@x', interface = 'x', next-hop = '@x' }}]
        tree = [{{ name = 'hd', signal = '{hd}', switchover-delay = 1 }}]
        [ldp]\n{}",
        bgp::bgp(AS, &[("x", INTERNAL)])
    )
}

impl Trial {
    fn new(hd: &str, keys: &str) -> Self {
        let mut net = Network::new("dut-x");
        net.start("dut", &(sections(hd) + &vpls(1, 2, keys)));
        net.settle();
        let mut ldp = LdpPeer::new(&net, "x", "dut");
        ldp.establish(&mut net, &[Capability::P2mp]);
        let mut bgp = BgpPeer::connect(&mut net, "x", "dut");
        let open = bgp::open(&net, "x", AS, &Family::KNOWN[1..]);
        bgp.establish(&mut net, &open);
        announce(&mut net, &mut bgp, "x", &block(1, 1), &attributes(1));
        let [dut, x] = ["dut", "x"].map(|router| net.id(router).octets());
        let mut it = Self { net, bgp, ldp, dut, x, held: BTreeMap::new() };
        it.read();
        it
    }

    /// Brings `held` up to date with the octets that have come.
    fn read(&mut self) {
        self.bgp.received(&mut self.net);
        let all = std::mem::take(&mut self.bgp.octets);
        let mut stream = &all[..];
        while !stream.is_empty() {
            let length = number(&stream[16..18]);
            let message = take(&mut stream, length);
            let mut rest = if message[18] == 2 { &message[23..] } else { &[] };
            let mut attributes = Attributes::new();
            while let [flags, code, ..] = *rest {
                let length = number(&take(&mut rest, if flags & 0x10 == 0 { 3 } else { 4 })[2..]);
                attributes.insert(code, take(&mut rest, length).into());
            }
            for (code, skipped) in [(MP_UNREACH, 3), (MP_REACH, 9)] {
                let Some(value) = attributes.get(&code).filter(|it| it[..3] == FAMILY) else {
                    continue;
                };
                let mut routes = &value[skipped..];
                while let [_, length, ..] = *routes {
                    let route = take(&mut routes, 2 + usize::from(length)).to_vec();
                    if code == MP_REACH {
                        // The next hop's length, the next hop, and a reserved octet.
                        assert_eq!(value[3..9], [&[4][..], &self.dut, &[0]].concat());
                        self.held.insert(route, attributes.clone());
                    } else {
                        self.held.remove(&route).expect("it was announced");
                    }
                }
            }
        }
    }

    fn announce(&mut self, routes: &[u8], target: &[u8], pmsi: Option<&[u8]>) {
        let reach = [&FAMILY[..], &[4], &self.x, &[0], routes].concat();
        let mut all = vec![
            (0x40, 1, &[0][..]),        // ORIGIN
            (0x40, 2, &[]),             // AS_PATH
            (0x40, 5, &[0, 0, 0, 100]), // LOCAL_PREF
            (0x80, MP_REACH, &reach),
            (0xc0, EXTENDED_COMMUNITIES, target),
        ];
        all.extend(pmsi.map(|pmsi| (0xc0, PMSI_TUNNEL, pmsi)));
        self.bgp.send_bytes(&mut self.net, update(&all));
        self.read();
    }

    fn withdraw(&mut self, routes: &[u8]) {
        let unreach = [&FAMILY[..], routes].concat();
        self.bgp.send_bytes(&mut self.net, update(&[(0x80, MP_UNREACH, &unreach)]));
        self.read();
    }

    fn offer(&mut self, stream: (&str, &str), pmsi: &[u8]) {
        self.announce(&s_pmsi(X_RD, stream, self.x), &TARGET, Some(pmsi));
    }

    fn answer_to(&self, stream: (&str, &str)) -> Option<&Attributes> {
        self.held.get(&leaf_ad(&s_pmsi(X_RD, stream, self.x), self.dut))
    }

    /// The labels with which `dut` has joined trees since it was last asked.
    fn joins(&mut self) -> Vec<u32> {
        let join = |message| match message {
            Message::LabelMapping(it) if matches!(it.fecs[..], [Fec::P2mp(_)]) => {
                Some(it.label.get())
            }
            _ => None,
        };
        self.ldp.received(&mut self.net).into_iter().filter_map(join).collect()
    }

    /// Whether a frame of NEWS with these labels reaches the port.
    fn delivers(&mut self, labels: &[u32]) -> bool {
        let mut packet = vec![1, 0, 0x5e, 0x80, 0, 0, 2, 0, 0, 0, 0, 9, 0x88, 0x47];
        for (place, label) in (1..).zip(labels) {
            packet
                .extend((label << 12 | u32::from(place == labels.len()) << 8 | 0xff).to_be_bytes());
        }
        packet.extend(datagram("far", NEWS.0.parse().unwrap(), NEWS.1.parse().unwrap()));
        self.net.inject_at("dut", "x", &packet).receivers() == ["a2"]
    }

    /// The top label of each copy of a frame of NEWS.
    fn sent(&mut self) -> Vec<u32> {
        let copies = play(&mut self.net, "a2", NEWS).crossings;
        copies.iter().map(|copy| copy.labels()[0].get()).collect()
    }
}

#[test]
fn a_root_sends_the_octets_of_the_rfc_and_follows_the_answers() {
    let forms = [NEWS, NEWS6, ("*", "239.9.9.9"), ("2001:db8::9", "*")];
    let mut it = Trial::new("mldp", &format!("send = [{}]", forms.map(on_hd).join(", ")));
    let (dut, x) = (it.dut, it.x);
    let news = [&[3, 22][..], &DUT_RD, &[32, 203, 0, 113, 1], &[32, 239, 1, 1, 1], &dut].concat();
    let all = [&[3, 14][..], &DUT_RD, &[0], &[0], &dut].concat();
    let routes = forms.map(|form| s_pmsi(DUT_RD, form, dut));
    assert_eq!((&routes[0], routes.each_ref().map(|it| it[1])), (&news, [22, 46, 18, 30]));
    assert_eq!(BTreeSet::from_iter(it.held.keys()), routes.iter().chain([&all]).collect());
    assert_eq!(it.held[&all][&PMSI_TUNNEL], TRACKING);
    let id = number(&it.held[&news][&PMSI_TUNNEL][18..]) as u32;
    for route in &routes {
        assert_eq!(it.held[route][&PMSI_TUNNEL], pmsi(0x01, 2, 0, &p2mp_fec(dut, id)));
        assert_eq!(it.held[route][&EXTENDED_COMMUNITIES], TARGET);
    }

    // A PE that has answered nothing may not speak the family at all.
    it.net.run_seconds(1);
    assert_eq!(it.sent(), [801]);
    it.announce(&leaf_ad(&all, x), &target_of(dut), None);
    assert!(it.sent().is_empty());
    // Neither an answer for another router counts, nor one from a stranger.
    it.announce(&leaf_ad(&news, x), &target_of(x), None);
    it.announce(&leaf_ad(&news, [198, 51, 100, 77]), &target_of(dut), None);
    assert_eq!((it.sent(), row(&mut it.net, "dut", NEWS).leaves), (vec![], vec![]));
    it.announce(&leaf_ad(&news, x), &target_of(dut), None);
    assert_eq!(it.sent(), [801]);
    let fec = Fec::P2mp(P2mpFec { root: dut.into(), opaque: Opaque::GenericLspId(id) });
    it.ldp.send(&mut it.net, Message::LabelMapping(Mapping::new(fec, label(70))));
    assert_eq!(it.sent(), [70]);
    it.withdraw(&leaf_ad(&news, x));
    assert!(it.sent().is_empty());
}

#[test]
fn ingress_replication_uses_the_label_of_each_answer() {
    let mut it = Trial::new("ingress-replication", &format!("send = [{}]", on_hd(NEWS)));
    let (dut, x, news) = (it.dut, it.x, s_pmsi(DUT_RD, NEWS, it.dut));
    assert_eq!(it.held[&news][&PMSI_TUNNEL], pmsi(0x01, 6, 0, &dut));
    it.net.run_seconds(1);
    // So early, the answer could be to another customer's route with this RD.
    it.announce(&leaf_ad(&news, x), &target_of(dut), Some(&pmsi(0, 6, 4141, &x)));
    for (seconds, used) in [(0, 801), (200, 801), (20, 4141)] {
        for _ in 0..seconds / 20 {
            it.ldp.idle(&mut it.net, 20);
            it.bgp.send(&mut it.net, |writer| writer.keepalive());
        }
        assert_eq!(it.sent(), [used]);
    }
    for (given, used) in [(4242, 4242), (801, 801), (3, 801), (0, 801)] {
        it.announce(&leaf_ad(&news, x), &target_of(dut), Some(&pmsi(0, 6, given, &x)));
        assert_eq!(it.sent(), [used]);
    }

    it.offer(FILM, &pmsi(0x01, 6, 0, &x));
    let ours = it.net.show("dut", Model::pseudowires)[0].in_label.unwrap().get();
    assert_eq!(it.answer_to(FILM).unwrap()[&PMSI_TUNNEL], pmsi(0, 6, ours, &dut));
}

#[test]
fn a_leaf_joins_and_answers_with_the_octets_of_the_rfc() {
    let mut it = Trial::new("mldp", "");
    let (dut, x) = (it.dut, it.x);
    it.offer(NEWS, &pmsi(0x01, 2, 600, &p2mp_fec(x, 7)));
    let key = [&[3, 22][..], &X_RD, &[32, 203, 0, 113, 1], &[32, 239, 1, 1, 1], &x].concat();
    let answer = &it.held[&[&[4, 28][..], &key, &dut].concat()];
    assert_eq!(
        (&answer[&EXTENDED_COMMUNITIES], &answer[&COMMUNITIES][..]),
        (&target_of(x), &NO_EXPORT[..])
    );
    assert!(!answer.contains_key(&PMSI_TUNNEL));
    let [first] = it.joins()[..] else { panic!("no join") };
    assert_eq!([[first, 600], [first, 601]].map(|labels| it.delivers(&labels)), [true, false]);

    // Without the flag there is no answer. One label may serve on several trees.
    it.offer(NEWS6, &pmsi(0, 2, 600, &p2mp_fec(x, 8)));
    let [second] = it.joins()[..] else { panic!("no join") };
    assert!(
        it.answer_to(NEWS6).is_none() && it.delivers(&[second, 600]) && it.delivers(&[first, 600])
    );
    it.withdraw(&key);
    assert!(it.held.is_empty() && it.delivers(&[second, 600]) && !it.delivers(&[first, 600]));

    it.offer(FILM, &TRACKING);
    assert!(it.answer_to(FILM).is_some() && it.joins().is_empty());
    // A tree of another root, a reserved label, and PIM-SSM.
    let pim = [&x[..], &[232, 0, 0, 1]].concat();
    for bad in
        [pmsi(1, 2, 0, &p2mp_fec(dut, 9)), pmsi(1, 2, 3, &p2mp_fec(x, 9)), pmsi(1, 3, 0, &pim)]
    {
        it.offer(FILM, &bad);
        assert_eq!((it.answer_to(FILM).unwrap()[&PMSI_TUNNEL][1], it.joins()), (6, vec![]));
    }
}

#[test]
fn routes_match_snooped_state_as_section_8_3_says() {
    let (s, g) = NEWS;
    let routes = [(s, g), ("*", g), (s, "*"), ("*", "*")];
    // A state, the routes that have tunnels, and those that are answered. The rest only track.
    for (state, with_tunnel, answered) in [
        ((s, g), [true; 4], [true, false, false, true]),
        ((s, g), [false, true, true, true], [true; 4]),
        (("*", g), [true; 4], [true, true, false, true]),
        (("*", g), [true, false, true, true], [true; 4]),
        (("203.0.113.9", g), [true; 4], [false, true, false, true]),
        (FILM, [true; 4], [false, false, true, true]),
        (("*", NEWS6.1), [true; 4], [false, false, false, true]),
    ] {
        for is_state_first in [true, false] {
            let mut it = Trial::new("mldp", "snooping = true");
            if is_state_first {
                watch(&mut it.net, "a2", state);
            }
            for (number, (route, has_tunnel)) in
                (1..).zip(routes.into_iter().zip(with_tunnel)).collect::<Vec<_>>().into_iter().rev()
            {
                let tunnel = pmsi(0x01, 2, 0, &p2mp_fec(it.x, number));
                it.offer(route, if has_tunnel { &tunnel } else { &TRACKING });
            }
            watch(&mut it.net, "a2", state);
            it.net.run_seconds(5);
            it.read();
            assert_eq!(routes.map(|route| it.answer_to(route).is_some()), answered, "{state:?}");
            unwatch(&mut it.net, "a2", state);
            it.read();
            assert_eq!(
                routes.map(|route| it.answer_to(route).is_some()),
                [false, false, false, true]
            );
        }
    }
}

/// Section 9.2.1 gives a wildcard no octets, but section 8.2 says that its address is 0.
#[test]
fn a_wildcard_that_is_written_as_zeros_is_joined_and_answered_as_it_came() {
    for route in [("0.0.0.0", NEWS.1), (NEWS.0, "0.0.0.0"), ("0.0.0.0", "0.0.0.0"), ("::", "::")] {
        let mut it = Trial::new("mldp", "snooping = true");
        watch(&mut it.net, "a2", NEWS);
        it.offer(route, &pmsi(0x01, 2, 0, &p2mp_fec(it.x, 1)));
        let [label] = it.joins()[..] else { panic!("no join for {route:?}") };
        assert!(it.answer_to(route).is_some() && it.delivers(&[label]), "{route:?}");
    }
}

/// Section 8.1 has the root go on sending the old way for its switchover delay.
#[test]
fn a_leaf_stays_on_a_wildcards_tunnel_while_its_stream_moves_off_it() {
    let mut it = Trial::new("mldp", "snooping = true");
    watch(&mut it.net, "a2", NEWS);
    it.offer(("*", NEWS.1), &pmsi(0x01, 2, 0, &p2mp_fec(it.x, 1)));
    let [wide] = it.joins()[..] else { panic!("no join") };
    it.offer(NEWS, &pmsi(0x01, 2, 0, &p2mp_fec(it.x, 2)));
    let [own] = it.joins()[..] else { panic!("no join") };
    it.net.run_seconds(3);
    assert!(it.delivers(&[wide]) && it.delivers(&[own]));
    it.net.run_seconds(2);
    assert!(!it.delivers(&[wide]) && it.delivers(&[own]));
}

#[test]
fn an_answer_that_two_services_give_never_keeps_the_label_of_one_that_has_gone() {
    for (gone, kept) in [(1, 2), (2, 1)] {
        let mut it = Trial::new("mldp", &vpls(2, 2, ""));
        announce(&mut it.net, &mut it.bgp, "x", &block(2, 1), &attributes(2));
        let both = [TARGET, [0x00, 0x02, 0xfd, 0xe8, 0, 0, 0, 2]].concat();
        it.announce(&s_pmsi(X_RD, NEWS, it.x), &both, Some(&pmsi(0x01, 6, 0, &it.x)));
        it.net.reload("dut", &(sections("mldp") + &vpls(kept, 2, "")));
        it.net.run_seconds(1);
        it.read();
        let ours = it.net.show("dut", Model::pseudowires)[0].in_label.unwrap().get();
        assert_eq!(it.answer_to(NEWS).unwrap()[&PMSI_TUNNEL], pmsi(0, 6, ours, &it.dut), "{gone}");
    }
}

#[test]
fn a_sender_with_too_many_routes_is_not_answered_until_it_has_fewer() {
    let mut it = Trial::new("mldp", "snooping = true");
    it.offer(("*", "*"), &TRACKING);
    let x = it.x;
    let batch = |high: u8| {
        let route = |low: u8| s_pmsi(X_RD, ("*", &format!("239.0.{high}.{low}")), x);
        Vec::from_iter((0..128).flat_map(route))
    };
    (0..=255).for_each(|high| {
        assert_eq!(it.held.len(), 1);
        it.announce(&batch(high), &TARGET, Some(&TRACKING));
    });
    assert!(it.held.is_empty());
    assert_says(it.net.streams("dut").remove(0).reason, "too many streams");
    (0..22).for_each(|high| it.withdraw(&batch(high)));
    assert_eq!(it.held.len(), 1);
}
