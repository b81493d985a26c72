//! Pseudowires between softpe routers.

use softpe_control::model::binding::Signaller;
use softpe_sim::Network;

use crate::pw_support::*;
use crate::support::*;

#[test]
fn a_pseudowire_comes_up_with_no_label_in_any_file() {
    for id in ["pw-id = 7", "vpls-id = '65000:7'", "vpls-id = '192.0.2.1:7', null-aii = true"] {
        let mut net = pair(&pe1("", id), &pe2("", id));
        assert_carries(&mut net);
        let (one, two) = (pw(&mut net, "pe1"), pw(&mut net, "pe2"));
        assert_eq!((one.in_label, one.out_label), (two.out_label, two.in_label));
        assert_eq!((one.signalled_by, one.control_word), (Some(Signaller::Ldp), true));
        let words =
            id.replace(", null-aii = true", " null-aii").replace("= ", "").replace('\'', "");
        assert_eq!(one.id.as_deref(), Some(&*words));
        assert_eq!(net.broadcast("a").crossings[0].labels().last(), one.out_label.as_ref());
    }
}

#[test]
fn a_pseudowire_that_is_down_says_why() {
    let mut net = Network::new("pe1-p-pe2");
    net.start("pe1", &pe1("", ID));
    net.start("p", "[ldp]");
    net.settle();
    assert_says(pw(&mut net, "pe1").reason, "there is no LDP session");
    net.start("pe2", &pe2("", "pw-id = 8"));
    net.settle();
    assert_says(pw(&mut net, "pe1").reason, "the peer has given no label");
    for (service, keys, reason) in [
        ("mtu = 9000", ID, "MTU is 1500 here and 9000 at the peer"),
        (
            "",
            "pw-id = 7, tagged = true",
            "PW type is Ethernet here and Ethernet Tagged at the peer",
        ),
    ] {
        net.reload("pe2", &pe2(service, keys));
        net.settle();
        let pw = pw(&mut net, "pe1");
        assert!(pw.in_label.is_some() && pw.out_label.is_some());
        assert_says(pw.reason, reason);
        assert_silent(&mut net);
    }
    net.reload("pe2", &pe2("", ID));
    net.settle();
    assert_carries(&mut net);
}
