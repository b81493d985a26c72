//! What valid files mean.

use serde_json::{Value, json, to_value};
use softpe_channel::{Io, Settings};

use super::{FULL, assert_one, read};
use crate::config::{Config, DEFAULT_SOCKET, Place, Severity, load};

fn bindings(config: &Config) -> Vec<Value> {
    config.bindings.iter().map(|binding| to_value(binding).unwrap()).collect()
}

/// Checks that each binding has at least the given fields.
#[track_caller]
fn assert_bindings(config: &Config, wanted: Value) {
    let (found, wanted) = (bindings(config), wanted.as_array().unwrap());
    assert_eq!(found.len(), wanted.len(), "{found:#?}");
    for (found, wanted) in found.iter().zip(wanted) {
        for (key, value) in wanted.as_object().unwrap() {
            assert_eq!(found.get(key), Some(value), "{key} of {found}");
        }
    }
}

fn hop(next_hop: &str, label: u32) -> Value {
    json!({ "interface": "core0", "next-hop": next_hop, "label": label })
}

#[test]
fn every_key_reaches_its_binding() {
    let config = read(FULL).unwrap();
    assert!(config.warnings.is_empty(), "{}", config.warnings);
    assert_eq!(config.router_id.to_string(), "198.51.100.1");
    assert_eq!(config.socket.to_str(), Some("/run/softpe/pe1.sock"));
    assert_eq!(config.metrics, "127.0.0.1:9500".parse().ok());
    let settings = Settings {
        cpus: vec![1, 0],
        io: Io::AfXdp,
        busy_poll: true,
        max_macs: 2048,
        buffers: 1024,
    };
    assert_eq!(config.dataplane, settings);
    let wanted = json!([
        { "interface": "core0", "kind": { "core": { "vlan": 7, "border": false } } },
        { "interface": "ce0", "kind": { "access": { "finish-offloads": false } } },
        { "to": "198.51.100.2", "hops": [hop("192.0.2.2", 0)] },
        { "to": "198.51.100.3", "hops": [hop("2001:db8::3", 3)] },
        { "in-label": 1003, "hops": [hop("192.0.2.2", 2003)] },
        { "in-label": 1024, "hops": [] },
        { "name": "video", "root": "198.51.100.1", "in-label": null, "control-word": true,
          "branches": [hop("192.0.2.2", 3001)] },
        { "name": "from-pe2", "root": "198.51.100.2", "in-label": 4002, "control-word": false },
        { "name": "blue", "mtu": 9000, "mac-limit": 10, "mac-age": 20, "l2-control": "stp-only",
          "unknown-unicast": "pw", "e-tree": null },
        { "vpls": "blue", "interface": "ce0", "vlan": 10, "tpid": "802.1ad", "leaf": false,
          "storm-control": { "broadcast": 1, "multicast": 2, "unknown-unicast": 3 } },
        { "peer": "198.51.100.2", "in-label": 102, "out-label": 152, "control-word": false,
          "flow-label": true, "spoke": false, "mode": { "tagged": { "vlan": 5 } } },
        { "control-word": true, "flow-label": false, "spoke": true, "mode": "raw" },
        { "tree": "video", "label": 600, "scope": { "inclusive": ["198.51.100.2"] } },
        { "scope": { "selective": { "source": null, "group": "ff3e::1" } } },
        { "scope": { "selective": { "source": null, "group": null } } },
        { "name": "green", "mtu": 1500, "mac-limit": 65_536, "mac-age": 300, "l2-control": "tunnel",
          "unknown-unicast": "tree", "e-tree": { "root-vlan": 100, "leaf-vlan": 101 } },
        { "vpls": "green", "vlan": 11, "tpid": "802.1q", "leaf": true },
        { "mode": { "e-tree": { "peer-vlans": null } }, "peer-leaf-only": true },
        { "mode": "raw", "peer-leaf-only": false },
        { "vpls": "green", "tree": "from-pe2", "label": 600, "sender": "198.51.100.2",
          "peer-vlans": { "root-vlan": 200, "leaf-vlan": 201 } },
    ]);
    assert_bindings(&config, wanted);
}

#[test]
fn the_contract_sample_keeps_its_meaning() {
    let config = read(include_str!("contract.toml")).unwrap();
    assert_eq!(config.warnings.to_string().matches("warning: no LSP").count(), 3);
    let access =
        |name| json!({ "interface": name, "kind": { "access": { "finish-offloads": null } } });
    let wanted = json!([
        { "interface": "core0" }, access("ce0"), access("ce1"), access("ce2"), access("ce3"),
        { "to": "198.51.100.2", "hops": [hop("192.0.2.2", 1002)] },
        { "in-label": 1003 },
        { "name": "video" }, { "name": "hd" }, { "name": "from-pe2" },
        { "name": "blue" },
        { "interface": "ce0", "vlan": null }, { "interface": "ce1", "vlan": 10 },
        { "in-label": 102, "control-word": true, "mode": "raw" },
        { "tree": "video", "label": 600 },
        { "tree": "hd", "scope": { "selective": { "source": "203.0.113.1", "group": "232.1.1.1" } } },
        { "tree": "from-pe2", "label": 500, "sender": "198.51.100.2" },
        { "name": "green" }, { "leaf": false }, { "leaf": true },
        { "mode": { "e-tree": { "peer-vlans": { "root-vlan": 200, "leaf-vlan": 201 } } } },
        { "mode": "raw" },
        { "peer-leaf-only": true },
    ]);
    assert_bindings(&config, wanted);
}

#[test]
fn examples_have_no_warnings() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples");
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths.filter(|path| path.extension() == Some("toml".as_ref())).collect();
    assert!(paths.len() >= 3);
    for path in paths {
        let config = load(&path).unwrap();
        assert!(config.warnings.is_empty(), "{}", config.warnings);
    }
}

#[test]
fn the_manual_names_every_key() {
    let manual = include_str!("../../../../docs/configuration.md");
    for before in FULL.split(" = ").filter(|before| !before.ends_with('\n')) {
        let key = before.rsplit([' ', '\n']).next().unwrap();
        let forms = [format!("`{key}`"), format!(" {key},"), format!(" {key} }}")];
        assert!(forms.iter().any(|form| manual.contains(form)), "{key}");
    }
}

#[test]
fn default_sizes_follow_services_and_ports() {
    for (services, max_macs, buffers) in
        [(0, 262_144, 8192), (6, 393_216, 10_240), (20, 1 << 20, 16_384)]
    {
        let service = |n| format!("[[vpls]]\nname = 's{n}'\nac = [{{ interface = 'ce{n}' }}]\n");
        let services: String = (0..services).map(service).collect();
        let config = read(&format!("router-id = '198.51.100.1'\n{services}")).unwrap();
        let settings = Settings { cpus: vec![], io: Io::Auto, busy_poll: false, max_macs, buffers };
        assert_eq!(config.dataplane, settings);
        assert_eq!((config.socket.to_str(), config.metrics), (Some(DEFAULT_SOCKET), None));
    }
}

#[test]
fn labels_may_repeat_across_spaces() {
    let text = "router-id = '198.51.100.1'
        tree = [
          { name = 'a', root = '198.51.100.2', in-label = 500 },
          { name = 'b', root = '198.51.100.2', in-label = 501 },
          { name = 'c', root = '198.51.100.3', in-label = 502 },
        ]
        [[vpls]]
        name = 'blue'
        pw = [{ peer = '198.51.100.2', in-label = 16, out-label = 16 }]
        receive = [{ tree = 'a', label = 500 }, { tree = 'b', label = 500 }]
        [[vpls]]
        name = 'red'
        pw = [{ peer = '198.51.100.3', in-label = 17, out-label = 16 }]
        receive = [{ tree = 'c', label = 500 }]";
    let found = bindings(&read(text).unwrap());
    let senders: Vec<_> = found.iter().filter_map(|binding| binding["sender"].as_str()).collect();
    assert_eq!(senders, ["198.51.100.2", "198.51.100.2", "198.51.100.3"]);
}

#[test]
fn host_problems_point_at_a_line() {
    let full = read(FULL).unwrap();
    let bare =
        read("\nrouter-id = '198.51.100.1'\ncore = [{ interface = 'c' }]\n[dataplane]").unwrap();
    let places = [
        (Place::RouterId, 1, 2),
        (Place::Socket, 2, 2),
        (Place::Metrics, 3, 2),
        (Place::Cpus, 6, 4),
        (Place::Io, 7, 3),
        (Place::BusyPoll, 8, 4),
        (Place::MaxMacs, 9, 4),
        (Place::Buffers, 10, 4),
        (Place::Interface("core0".into()), 13, 2),
        (Place::Interface("ce0".into()), 64, 2),
    ];
    for (place, in_full, in_bare) in places {
        for (config, line) in [(&full, in_full), (&bare, in_bare)] {
            let mut found = config.diagnose(Severity::Warning, place.clone(), "why", "how");
            assert_one(&found, "warning", line, "why", "how");
            assert!(!found.has_errors());
            found.promote_warnings();
            assert!(found.has_errors());
        }
    }
}
