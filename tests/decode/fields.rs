//! Compares our JSON for LDP with what tshark shows, field by field.

use serde_json::Value;

use crate::support::{Decoded, items};
use crate::translation::{Translation, code};
use crate::tshark::{self, Fields};

/// What tshark shows and we do not: framing, reserved bits and remarks. All else has to agree.
const FRAMING: &str = "
    hdr.version hdr.pdu_len msg.ubit msg.len unknown type len value vendor_id data sess.ver
    hello.res gtsm_supported gtsm_not_supported gtsm_not_supported_basic_discovery
    fec.pw.infolength fec.vc.intparam.id fec.vc.intparam.length";

/// The RFCs' numbers for the words in our JSON.
const CODES: &str = "
    notification=0x1 hello=0x100 initialization=0x200 keepalive=0x201 address=0x300
    label-mapping=0x400 label-withdraw=0x402 label-release=0x403
    prefix=2 pwid=0x80 frame-relay-dlci=1 ethernet=5 shutdown=0xa loop-detected=0xb
    dynamic-announcement=0x506 typed-wildcard=0x50b unrecognized-notification=0x603";

/// Asserts that both read the same messages in the same frames, and counts them.
pub fn compare(name: &str, ours: &Decoded, theirs: &[tshark::Frame]) -> usize {
    let ours = ours.frames();
    assert_eq!(ours.len(), theirs.len(), "frames in {name}");
    let mut count = 0;
    for (ours, theirs) in ours.iter().zip(theirs) {
        let place = format!("{name}, frame {}", ours["frame"]);
        let pdus = items(&ours["layers"]).iter().filter(|layer| layer["protocol"] == "ldp");
        let ours: Vec<_> =
            pdus.flat_map(|pdu| items(&pdu["messages"]).iter().map(move |m| (pdu, m))).collect();
        let theirs = theirs.ldp_messages();
        assert_eq!(ours.len(), theirs.len(), "messages in {place}");
        for ((pdu, message), mut theirs) in ours.into_iter().zip(theirs) {
            // tshark has no more than the type of these to compare.
            let ignored = items(&message["ignored_tlvs"]).iter().map(|tlv| &tlv["type"]);
            for kind in ignored.chain(items(&message["capabilities"])) {
                assert!(theirs["type"].contains(&code(CODES, kind)), "TLV {kind} in {place}");
            }
            theirs.retain(|name, _| {
                !FRAMING.split_whitespace().any(|framing| framing == name)
                    && !name.starts_with("ft_sess.")
            });
            assert_eq!(translate(pdu, message), theirs, "{place}");
            count += 1;
        }
    }
    count
}

/// Our message in tshark's terms.
fn translate(pdu: &Value, message: &Value) -> Fields {
    let mut out = Translation::new(CODES);
    out.split(&pdu["sender"], ':', ["hdr.ldpid.lsr", "hdr.ldpid.lsid"]);
    out.split(&message["receiver"], ':', ["sess.rxlsr", "sess.rxls"]);
    out.family("addrl.addr_family", &message["addresses"][0]);
    out.copy(
        message,
        "type=msg.type id=msg.id hold_time=hello.hold targeted=hello.targeted gtsm=hello.gtsm
         request_targeted=hello.requested transport_address=ipv4.taddr
         configuration_sequence=hello.cnf_seqno keepalive_time=sess.ka max_pdu_length=sess.mxpdu
         downstream_on_demand=sess.advbit loop_detection=sess.ldetbit path_vector_limit=sess.pvlim
         addresses=addrl.addr label=generic.label hop_count=hc.value path_vector=pv.lsrid",
    );
    if let Some(status) = message["status"].as_object() {
        let or_zero = |(key, value): (&String, &Value)| {
            (key.clone(), if value.is_null() { 0.into() } else { value.clone() })
        };
        out.copy(
            &status.iter().map(or_zero).collect(),
            "code=status.data fatal=status.ebit forward=status.fbit message_id=status.msg.id
             message_type=status.msg.type",
        );
    }
    for fec in items(&message["fecs"]) {
        out.family("fec.af", &fec["prefix"]);
        out.split(&fec["prefix"], '/', ["fec.pfval", "fec.len"]);
        out.copy(
            fec,
            "type=fec.type control_word=fec.pw.controlword pw_type=fec.pw.pwtype
             group_id=fec.pw.groupid pw_id=fec.pw.pwid",
        );
        out.copy(&fec["interface"], "mtu=fec.vc.intparam.mtu");
        let vccv = &fec["interface"]["vccv"];
        out.bits(&vccv["cc_types"], "fec.vc.intparam.vccv.cctype_", "cw mplsra ttl1");
        out.bits(&vccv["cv_types"], "fec.vc.intparam.vccv.cvtype_", "icmpping lspping bfd1");
    }
    out.fields
}
