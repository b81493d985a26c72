//! LDP against FRR's ldpd, with tshark reading along.

use anyhow::Result;
use serde_json::{Value, json};
use softpe_lab::{Frame, Host, Io, Link, Network, Node, Router, Signal, Tap, write_pcap};
use softpe_wire::Mac;

use crate::frr_daemons::{Frr, PROGRAMS};
use crate::ldp::{join, route};
use crate::support::{core_frame, on, output, station};

/// FRR on Linux has no dataplane for pseudowires.
const NOT_FORWARDING: &str = "the peer's status is: not forwarding";

/// `far - ours - theirs`, where `theirs` is FRR's.
struct Trial<'a> {
    net: &'a Network,
    far: Router,
    ours: Router,
    theirs: Router,
    link: Link,
    ce: Host,
    _far_link: Link,
    password: Option<&'a str>,
}

/// `number` is FRR's. Ours is 2, so with 1 we connect and with 3 it does.
fn trial(number: u8, password: Option<&str>, test: fn(&Trial) -> Result<()>) -> Result<()> {
    on(Io::AfXdp, &[&PROGRAMS[..], &["tshark"]].concat(), |net| {
        let (far, ours, theirs) =
            (net.router("far", 9)?, net.router("ours", 2)?, net.router("frr", number)?);
        let (_far_link, link) = (join(&far, &ours)?, join(&ours, &theirs)?);
        route(&far, &theirs, &ours)?;
        route(&theirs, &far, &ours)?;
        far.start("[ldp]")?;
        let (ce, _mpw) = (ours.host("ce", 1)?, theirs.host("mpw0", 2)?);
        let trial = Trial { net, far, ours, theirs, link, ce, _far_link, password };
        trial.ours.configure(&trial.configuration(1500, true))?;
        trial.ours.spawn(&[])?;
        trial.ours.wait_ready()?;
        test(&trial)
    })
}

impl Trial<'_> {
    fn configuration(&self, mtu: u16, control_word: bool) -> String {
        let key = self.password.map(|it| format!(", password = '{it}'")).unwrap_or_default();
        let peer = self.theirs.id;
        format!(
            "[ldp]
            keepalive-time = 3
            neighbor = [{{ address = '{peer}'{key} }}]
            [[vpls]]
            name = 'blue'
            mtu = {mtu}
            ac = [{{ interface = 'ce' }}]
            pw = [{{ peer = '{peer}', pw-id = 7, control-word = {control_word} }}]"
        )
    }

    /// Waits until our pseudowire has this reason and control word, and each side has the other's
    /// label. Returns FRR's binding.
    fn wait_pseudowire(&self, frr: &Frr, reason: &str, control_word: bool) -> Result<Value> {
        let row = json!({ "state": "down", "reason": reason, "control-word": control_word });
        let ours = self.ours.wait_row("pw", row)?;
        assert!(ours["in-label"].is_u64() && ours["out-label"].is_u64(), "{ours}");
        frr.wait_show("l2vpn atom binding", |shown| {
            let theirs = shown.as_object()?.values().next()?;
            let labels = [&theirs["localLabel"], &theirs["remoteLabel"]];
            (labels == [&ours["out-label"], &ours["in-label"]]).then(|| theirs.clone())
        })
    }

    fn start_frr(&self) -> Result<Frr<'_>> {
        self.start_frr_with("")
    }

    /// Starts it with pw-id 7 to us, and with more lines for that pseudowire.
    fn start_frr_with(&self, pseudowire: &str) -> Result<Frr<'_>> {
        let (id, peer) = (self.theirs.id, self.ours.id);
        let key =
            self.password.map(|it| format!("neighbor {peer} password {it}")).unwrap_or_default();
        let ldpd = format!(
            "mpls ldp
             router-id {id}
             {key}
             address-family ipv4
              discovery transport-address {id}
              neighbor {peer} targeted
              interface ours
            l2vpn blue type vpls
             member pseudowire mpw0
              neighbor lsr-id {peer}
              pw-id 7
              {pseudowire}
            "
        );
        Frr::start(self.net, &self.theirs.node, &[("ldpd", &ldpd)])
    }

    /// Waits until each side holds, and uses, the other's labels.
    fn wait_labels(&self, frr: &Frr) -> Result<()> {
        let binding = self.wait_pseudowire(frr, NOT_FORWARDING, true)?;
        let fields = ["remoteControlWord", "remoteVcType", "remoteIfMtu"].map(|it| &binding[it]);
        assert_eq!(json!(fields), json!([1, "Ethernet", 1500]));

        let fec = |router: &Router| format!("{}/32", router.id);
        let up = |router| json!({ "fec": fec(router), "state": "up" });
        let theirs = self.ours.wait_row("ldp bindings", up(&self.theirs))?;
        let from_frr = json!({ "peer": self.theirs.id, "label": 3, "in-use": true });
        assert!(theirs["remote"].as_array().is_some_and(|all| all.contains(&from_frr)), "{theirs}");
        self.far.wait_row("ldp bindings", up(&self.theirs))?;

        let label = self.ours.wait_row("ldp bindings", up(&self.far))?["local-label"].to_string();
        let held = |router, label: &str| {
            frr.wait_show("mpls ldp binding", |shown| {
                let is_it = |it: &&Value| {
                    it["prefix"] == fec(router) && it["remoteLabel"] == label && it["inUse"] == 1
                };
                shown["bindings"].as_array()?.iter().find(is_it)?["localLabel"]
                    .as_str()?
                    .parse::<u32>()
                    .ok()
            })
        };
        held(&self.ours, "imp-null")?;
        let retained =
            json!({ "peer": self.theirs.id, "label": held(&self.far, &label)?, "in-use": false });
        self.ours.wait_show("ldp bindings", "FRR's label for far", |rows| {
            let row = rows.iter().find(|row| row["fec"] == fec(&self.far))?;
            row["remote"].as_array()?.contains(&retained).then_some(())
        })
    }

    fn check_with_tshark(&self) -> Result<()> {
        // tshark warns of every targeted hello, FRR's too, that it has no TTL security.
        let complaints = "ldp && (_ws.malformed || _ws.expert.severity >= warning)";
        let complaints = self.tshark(&self.link.forth, complaints, "_ws.expert.message")?;
        let usual = "GTSM is not supported by the source, since basic discovery is not enabled";
        assert!(complaints.lines().all(|complaint| complaint == usual), "{complaints}");
        let of_frr = self.tshark(&self.link.back, "ldp", "_ws.expert.message")?;
        assert!(complaints.is_empty() || of_frr.contains(usual), "{of_frr}");
        Ok(())
    }

    /// One field of the frames that one side sent and that pass a filter.
    fn tshark(&self, side: &Tap, filter: &str, field: &str) -> Result<String> {
        let file = self.net.directory().join("ldp.pcap");
        write_pcap(&file, &side.frames()?)?;
        let arguments =
            ["-n", "-r", &file.to_string_lossy(), "-Y", filter, "-Tfields", "-e", field];
        output(&Node::new("tshark")?, "tshark", &arguments)
    }
}

fn stays_up_and_trades_labels(trial: &Trial) -> Result<()> {
    let Trial { far, ours, theirs, link, .. } = trial;
    let frr = trial.start_frr()?;
    trial.wait_labels(&frr)?;
    let neighbor = ours.wait_show("ldp neighbors", "two KeepAlive times to pass", |rows| {
        let row = rows.iter().find(|row| row["lsr-id"] == json!(theirs.id))?;
        (row["uptime-seconds"].as_u64()? >= 6 && row["adjacencies"].as_array()?.len() == 2)
            .then(|| row.clone())
    })?;
    let faults =
        ["last-error", "advisories-sent", "advisories-received"].map(|it| neighbor[it].clone());
    assert_eq!(faults, [json!(null), json!(0), json!(0)]);

    // A withdraw each way, and its release.
    far.stop(Signal::SIGTERM)?;
    let gone = format!("{}/32", far.id);
    frr.wait_show("mpls ldp binding", |shown| {
        let mut for_far = shown["bindings"].as_array()?.iter().filter(|it| it["prefix"] == gone);
        for_far.all(|it| it["remoteLabel"] == "-").then_some(())
    })?;
    output(&theirs.node, "ip", &["route", "delete", &gone])?;
    ours.wait_show("ldp bindings", "no label for far", |rows| {
        rows.iter().all(|it| it["fec"] != gone).then_some(())
    })?;
    // The release waits for the dataplane, and so does a reload.
    ours.command(&["reload"])?;
    ours.stop(Signal::SIGTERM)?;

    let kinds = trial.tshark(&link.forth, "ldp", "ldp.msg.type")?;
    for kind in ["0x0001", "0x0100", "0x0200", "0x0201", "0x0300", "0x0400", "0x0402", "0x0403"] {
        assert!(kinds.contains(kind), "no {kind} in {kinds}");
    }
    trial.check_with_tshark()?;
    let signed =
        trial.tshark(&link.forth, "tcp && ldp && tcp.option_kind == 19", "frame.number")?;
    assert_eq!(!signed.is_empty(), trial.password.is_some());
    Ok(())
}

fn heals_after_a_restart_of_either_side(trial: &Trial) -> Result<()> {
    let frr = trial.start_frr()?;
    trial.wait_labels(&frr)?;
    trial.ours.stop(Signal::SIGKILL)?;
    trial.ours.spawn(&[])?;
    trial.ours.wait_ready()?;
    trial.wait_labels(&frr)?;
    drop(frr);
    trial.ours.wait_row("ldp neighbors", json!({ "lsr-id": trial.theirs.id, "state": "down" }))?;
    trial.wait_labels(&trial.start_frr()?)
}

#[test]
fn we_connect() -> Result<()> {
    trial(1, None, stays_up_and_trades_labels)
}

#[test]
fn frr_connects_with_md5() -> Result<()> {
    trial(3, Some("hush"), stays_up_and_trades_labels)
}

#[test]
fn we_connect_with_md5_after_restarts() -> Result<()> {
    trial(1, Some("hush"), heals_after_a_restart_of_either_side)
}

#[test]
fn frr_connects_after_restarts() -> Result<()> {
    trial(3, None, heals_after_a_restart_of_either_side)
}

#[test]
fn our_changes_of_mtu_and_control_word_end_as_the_rfc_says() -> Result<()> {
    trial(1, None, |trial| {
        let frr = trial.start_frr()?;
        trial.wait_pseudowire(&frr, NOT_FORWARDING, true)?;
        trial.ours.reload(&trial.configuration(1400, true))?;
        let theirs = trial.wait_pseudowire(&frr, "MTU is 1400 here and 1500 at the peer", true)?;
        assert_eq!(theirs["remoteIfMtu"], 1400);
        trial.ours.reload(&trial.configuration(1500, false))?;
        let theirs = trial.wait_pseudowire(&frr, NOT_FORWARDING, false)?;
        assert_eq!(theirs["remoteControlWord"], 0);
        let neighbor =
            trial.ours.wait_row("ldp neighbors", json!({ "lsr-id": trial.theirs.id }))?;
        assert!(neighbor["last-error"].is_null(), "{neighbor}");

        let mtus = trial.tshark(&trial.link.forth, "ldp", "ldp.msg.tlv.fec.vc.intparam.mtu")?;
        assert!(mtus.contains("1400") && mtus.contains("1500"), "{mtus}");
        trial.check_with_tshark()
    })
}

#[test]
fn we_give_up_the_control_word_for_frr() -> Result<()> {
    trial(3, None, |trial| {
        let frr = trial.start_frr_with("control-word exclude")?;
        let theirs = trial.wait_pseudowire(&frr, NOT_FORWARDING, false)?;
        assert_eq!([&theirs["localControlWord"], &theirs["remoteControlWord"]], [0, 0]);
        trial.check_with_tshark()
    })
}

#[test]
fn we_obey_frrs_mac_withdraw_and_it_puts_up_with_ours() -> Result<()> {
    trial(1, None, |trial| {
        let Trial { ours, theirs, ce, .. } = trial;
        let _host = theirs.host("ac0", 3)?;
        let frr = trial.start_frr_with("exit\n member interface ac0")?;
        let label = trial.wait_pseudowire(&frr, NOT_FORWARDING, true)?["remoteLabel"].as_u64();

        // Addresses are learned only while it is up, and FRR says so when it tries again, after 30 s.
        let wait_up = || ours.wait_row("pw", json!({ "state": "up" }));
        wait_up().or_else(|_| wait_up())?;

        // FRR withdraws the address of its own interface.
        let (circuit, core) =
            (theirs.node.interface("ac0")?, theirs.node.interface("ours")?.tap()?);
        let header = core_frame(theirs, ours)?.mpls(&[label.unwrap_or_default() as u32], 64);
        for mac in [circuit.mac()?, station(1)] {
            let inner = Frame::new(Mac::BROADCAST, mac).note("learn");
            let frame = header.clone().control_word().then(&inner);
            ours.wait_show("mac", "the address", |rows| {
                core.send(&frame).ok()?;
                rows.iter().any(|row| row["mac"] == json!(mac)).then_some(())
            })?;
        }
        let withdrawn = json!(circuit.mac()?);
        circuit.down()?;
        ours.wait_show("mac", "one address to go", |rows| {
            let has = |mac: &Value| rows.iter().any(|row| row["mac"] == *mac);
            (has(&json!(station(1))) && !has(&withdrawn)).then_some(())
        })?;

        ce.broadcast("learn")?;
        ours.wait_row("mac", json!({ "mac": ce.mac }))?;
        ours.node.interface("ce")?.down()?;
        frr.wait_show("mpls ldp neighbor detail", |shown| {
            let counts = shown[ours.id.to_string()]["receivedMessages"].as_array()?;
            counts.iter().any(|count| count["addressWithdraw"] == 1).then_some(())
        })?;
        // Whatever FRR had to say of it came before this.
        output(&theirs.node, "ip", &["address", "add", "203.0.113.77/32", "dev", "lo"])?;
        ours.wait_row("ldp bindings", json!({ "fec": "203.0.113.77/32" }))?;
        let neighbor = ours.wait_row("ldp neighbors", json!({ "lsr-id": theirs.id }))?;
        assert!(neighbor["last-error"].is_null() && neighbor["advisories-sent"] == 0, "{neighbor}");
        // FRR 8.4 knows no FEC TLV in an Address Withdraw, although it sends one there.
        let advisories = "ldp.msg.tlv.status.data != 0x28";
        let codes = trial.tshark(&trial.link.back, advisories, "ldp.msg.tlv.status.data")?;
        assert_eq!(codes.trim(), "0x00000006");
        assert!(
            trial
                .tshark(&trial.link.back, "ldp.msg.type == 0x0301", "ldp.msg.tlv.type")?
                .contains("0x0100")
        );
        trial.check_with_tshark()
    })
}
