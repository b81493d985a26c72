//! The router under test, `dut`, between `x` and `y`, with a service of every kind.

use softpe_control::model::Model;
use softpe_sim::{Network, Trace, datagram};

pub const PEERS: [&str; 2] = ["x", "y"];
/// A port's name begins with its customer's letter.
pub const PORTS: [&str; 8] = ["a0", "a1", "b0", "b1", "c0", "d0", "e0", "f0"];

#[derive(Clone, Copy)]
pub struct Parts {
    pub ldp: bool,
    pub rsvp: bool,
    pub bgp: bool,
}

pub const ALL: Parts = Parts { ldp: true, rsvp: true, bgp: true };

fn config(name: &str, parts: Parts) -> String {
    let (peers, number): (&[_], _) = match name {
        "dut" => (&PEERS, 1),
        _ => (&["dut"], if name == "x" { 2 } else { 20 }),
    };
    let each = |entry: &dyn Fn(&str) -> String| {
        format!("[{}]", String::from_iter(peers.iter().map(|peer| entry(peer) + ", ")))
    };
    let pws = |keys: &str| each(&|peer| format!("{{ peer = '@{peer}', {keys} }}"));
    let tree = |name: &str, signal| format!("[[tree]]\nname = '{name}'\nsignal = '{signal}'\n");
    let e_tree = format!("e-tree = {{ root-vlan = {number}, leaf-vlan = 100 }}");
    let mut text = format!(
        "lsp = {}
        [[vpls]]
        name = 'z'
        ac = [{{ interface = 'z0' }}, {{ interface = 'z1' }}]\n",
        each(&|peer| format!("{{ to = '@{peer}', interface = '{peer}', next-hop = '%{peer}' }}"))
    );
    if parts.ldp {
        let send = format!("send = [{{ tree = 'm', peers = {} }}]", each(&|it| format!("'@{it}'")));
        text += &format!(
            "[ldp]\n{}
            [[vpls]]\nname = 'c'\nac = [{{ interface = 'c0' }}]\npw = {}\n{send}
            [[vpls]]\nname = 'd'\nac = [{{ interface = 'd0' }}]\npw = {}\n{send}\n{e_tree}\n",
            tree("m", "mldp"),
            pws("pw-id = 7, flow-label = true"),
            pws("vpls-id = '1:4'"),
        );
    }
    if parts.rsvp {
        text += &format!("[rsvp]\n{}", tree("r", "rsvp-te"));
    }
    if parts.bgp {
        let [first, second] =
            [(parts.ldp, "m"), (parts.rsvp, "r")].map(|(has, it)| if has { it } else { "i" });
        let route = |service| format!("rd = '{number}:{service}', route-target = '1:{service}'");
        let client = name == "dut";
        text += &format!(
            "{}[bgp]\nasn = 1\nneighbor = {}
            [[vpls]]\nname = 'a'\nac = [{{ interface = 'a0' }}, {{ interface = 'a1' }}]
            bgp = {{ {}, ve-id = {number} }}
            snooping = {{ querier = true }}
            send = [
              {{ tree = '{first}' }},
              {{ tree = '{second}', source = '203.0.113.1', group = '239.1.1.1' }},
              {{ tree = 'i', group = 'ff15::1' }},
              {{ tree = '{first}', promote-kbps = 1 }},
            ]
            [[vpls]]\nname = 'b'\nac = [{{ interface = 'b0' }}, {{ interface = 'b1', role = 'leaf' }}]
            bgp = {{ {}, ve-id = {number} }}\n{e_tree}
            send = [{{ tree = '{second}' }}, {{ tree = '{first}', source = '203.0.113.1' }}]\n",
            tree("i", "ingress-replication"),
            each(&|it| format!("{{ address = '@{it}', asn = 1, reflector-client = {client} }}")),
            route(1),
            route(2),
        );
        if parts.ldp {
            let bgp = format!("bgp = {{ {}, vpls-id = '1:5' }}", route(5));
            text += &format!("[[vpls]]\nname = 'e'\nac = [{{ interface = 'e0' }}]\n{bgp}\n");
        }
    }
    text
}

/// Starts these routers.
pub fn network(routers: &[&str], parts: Parts) -> Network {
    let mut net = Network::new("dut-x dut-y");
    routers.iter().for_each(|name| net.start(name, &config(name, parts)));
    net
}

/// All three run, and are given time to say all that they have to say.
pub fn perform(net: &mut Network) {
    ["dut", "x", "y"].iter().for_each(|name| net.start(name, &config(name, ALL)));
    net.run_seconds(3);
    for name in ["dut", "x", "y"] {
        for group in ["239.1.1.1", "ff15::1"] {
            net.inject_at(
                name,
                "a1",
                &softpe_sim::report(name, None, group.parse().unwrap(), true),
            );
        }
    }
    net.run_seconds(5);
}

pub fn stream(station: &str) -> Vec<u8> {
    datagram(station, [203, 0, 113, 1].into(), [239, 1, 1, 1].into())
}

#[track_caller]
pub fn assert_stays_with(port: &str, trace: &Trace) {
    let got = trace.receivers();
    assert!(got.iter().all(|it| it[..1] == port[..1]), "{port} reached {got:?}");
}

/// Whatever has been said, customers are apart, a local service works, and `show` answers.
pub fn check(net: &mut Network) {
    let ports = net.show("dut", Model::ports);
    for port in PORTS.iter().filter(|it| ports.iter().any(|port| *port.interface == ***it)) {
        assert_stays_with(port, &net.inject_at("dut", port, &stream(port)));
    }
    let local = net.inject_at("dut", "z0", &stream("z0"));
    assert!(local.receivers() == ["z1"] && local.crossings.is_empty());

    let model = net.show("dut", |model, counters| {
        (
            model.vpls(counters),
            model.pseudowires(counters),
            model.trees(counters),
            model.labels(counters),
        )
    });
    let streams = net.streams("dut");
    let (ldp, rsvp, bgp, snooping) =
        (net.ldp("dut"), net.rsvp("dut"), net.bgp("dut"), net.snooping("dut"));
    let views = (
        (model, streams, ldp.neighbors(), ldp.bindings(), rsvp.sessions(), rsvp.leaves()),
        (
            bgp.neighbors(),
            bgp.routes(None, 100),
            snooping.services(),
            snooping.groups(None, None, 100),
        ),
    );
    serde_json::to_writer(std::io::sink(), &views).expect("views are JSON");
}
