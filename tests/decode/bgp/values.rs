//! What tshark cannot vouch for: octets laid out from the RFCs, text forms, and arithmetic.

use softpe_wire::bgp::*;

use super::{INTERNAL, TWO_OCTET, announce, block, faults, message, octets, update, written};
use crate::support::{PE1, PE2, decode_text};

/// MCAST-VPLS routes (RFC 7117 section 9.2): type, length, and then the fields.
pub const MCAST_VPLS: [(&str, &str); 7] = [
    (
        "03 16 0000fde800000001 20 cb007101 20 e9fc0001 c6336401",
        "S-PMSI 65000:1 (203.0.113.1, 233.252.0.1) from 198.51.100.1",
    ),
    (
        "03 3a 0000fde800000001 80 20010db8000000000000000000000001
         80 ff0e0000000000000000000000000001 20010db8000000000000000000000002",
        "S-PMSI 65000:1 (2001:db8::1, ff0e::1) from 2001:db8::2",
    ),
    (
        "03 12 0000fde800000001 20 cb007101 00 c6336401",
        "S-PMSI 65000:1 (203.0.113.1, *) from 198.51.100.1",
    ),
    (
        "04 14 03 0e 0000fde800000001 00 00 c6336401 c6336402",
        "Leaf 198.51.100.2 of S-PMSI 65000:1 (*, *) from 198.51.100.1",
    ),
    ("04 0e 0000fde800000001 0005 c6336402", "Leaf 198.51.100.2 of 65000:1 VE 5"),
    (
        "04 1a 0000fde800000001 0005 20010db8000000000000000000000002",
        "Leaf 2001:db8::2 of 65000:1 VE 5",
    ),
    ("04 10 0000fde800000001 c6336401 c6336402", "Leaf 198.51.100.2 of 65000:1 PE 198.51.100.1"),
];

#[test]
fn routes_are_laid_out_as_in_the_rfcs() {
    let memberships = [
        ("20 0000fde8", "targets 0x0000000000000000/32 from AS 65000"),
        ("3c 0000fde8 0002fde0", "targets 0x0002fde000000000/60 from AS 65000"),
    ];
    for (family, table) in [("0019 08", &MCAST_VPLS[..]), ("0001 84", &memberships)] {
        for (nlri, text) in table {
            let laid_out = faults::update(&format!("800e {family} 04 c6336401 00 {nlri}; BASE"));
            let routes = update(&laid_out, INTERNAL).announced.unwrap().routes;
            assert_eq!(routes[0].to_string(), *text);
            assert_eq!(announce(INTERNAL, &Attributes::default(), &routes), laid_out);
        }
    }
}

#[test]
fn attributes_are_laid_out_as_in_the_rfcs_and_passed_on_with_the_partial_bit() {
    let known = "ROUTE; BASE; e010 800a 13 00 05dc 0064;
        c019 000b 20010db8000000000000000000000001 0007; c01b c6336402 04e380";
    let received = update(&faults::update(&format!("{known}; c0c8 01; 80c9 02")), INTERNAL);
    let Update { attributes, announced, .. } = received;
    assert_eq!(
        attributes.layer2_info(),
        Some(Layer2Info { preference: 100, ..Layer2Info::vpls(1500) })
    );
    let (kind, address) = (Ipv6CommunityType::VrfRouteImport, "2001:db8::1".parse().unwrap());
    assert_eq!(attributes.ipv6_communities, [Ipv6Community { kind, address, number: 7 }]);
    let label = 20024.try_into().unwrap();
    assert_eq!(attributes.pe_labels, [PeLabel { address: PE2.into(), label }]);
    assert_eq!(Vec::from_iter(attributes.unknown.iter().map(|raw| raw.flags)), [0xc0, 0x80]);
    let passed_on = announce(INTERNAL, &attributes, &announced.unwrap().routes);
    assert_eq!(passed_on, faults::update(&format!("{known}; e0c8 01")));
}

#[test]
fn an_as4_path_replaces_the_end_that_it_stands_for() {
    for (attributes, expected) in [
        ("4002 0203 fde9 fdea 5ba0; c011 0201 fa56ea00", "65001 65002 4200000000"),
        ("4002 0102 fde9 fdea 0201 5ba0; c011 0201 fa56ea00", "{65001,65002} 4200000000"),
        ("4002 0201 5ba0; c011 0202 fa56ea00 fa56ea01", "23456"),
        ("4002 0201 5ba0; c011 0201 fa56ea00; c007 fde9 c6336401; c012 fa56ea00 c6336401", "23456"),
    ] {
        let octets = faults::update(&format!("ROUTE; 4001 00; {attributes}"));
        assert_eq!(update(&octets, TWO_OCTET).attributes.as_path.to_string(), expected);
    }
}

#[test]
fn identifiers_have_their_usual_text_forms() {
    for (text, digits) in [
        ("65000:4294967295", "0000 fde8 ffffffff"),
        ("198.51.100.1:7", "0001 c6336401 0007"),
        ("4200000000:1", "0002 fa56ea00 0001"),
        ("65000L:1", "0002 0000fde8 0001"),
    ] {
        let rd: RouteDistinguisher = text.parse().unwrap();
        assert_eq!((rd.octets().to_vec(), rd.to_string()), (octets(digits), text.into()));
        assert_eq!(text.parse::<RouteTarget>().unwrap().to_string(), text);
    }
    for text in ["", "65000", "a:1", "1:2:3", "65000:4294967296", "70000:70000", "192.0.2.1:65536"]
    {
        let error = text.parse::<RouteTarget>().unwrap_err().to_string();
        assert!(error.starts_with(&format!("{text:?} is not a route target: ")), "{error}");
    }
    assert!("70000:1".parse::<VplsId>().is_err());
    assert!("0".parse::<VeId>().is_err() && "65536".parse::<VeId>().is_err());
}

#[test]
fn a_label_block_serves_its_range_and_is_keyed_without_its_labels() {
    let label = |base, sender: i64| {
        let block = LabelBlock { offset: 9, ..block(1, base) };
        block.label_for(sender.try_into().unwrap()).map(|label| label.get())
    };
    assert_eq!([8, 9, 16, 17].map(|sender| label(800, sender)), [None, Some(800), Some(807), None]);
    assert_eq!([label(3, 9), label(1_048_575, 10)], [None, None]);
    let key = |block| Nlri::LabelBlock(block).key();
    assert_eq!(key(block(1, 800)), key(LabelBlock { size: 1, ..block(1, 900) }));
    assert_ne!(key(block(1, 800)), key(LabelBlock { offset: 9, ..block(1, 800) }));
}

#[test]
fn a_membership_covers_the_targets_that_start_with_its_bits() {
    let targets = ["65000:1", "65000:2", "65001:1"].map(|text| text.parse().unwrap());
    let covered = |membership: Membership| targets.map(|target| membership.covers(target));
    assert_eq!(covered(Membership::DEFAULT), [true; 3]);
    assert_eq!(covered(Membership::exact(1, targets[0])), [true, false, false]);
    assert_eq!(
        covered(Membership::prefix(1, targets[0].octets(), 64).unwrap()),
        [true, true, false]
    );
}

#[test]
fn an_open_may_have_long_parameters_or_none() {
    let open = |parameters| {
        let body = octets(&format!("04 5ba0 005a c6336401 {parameters}"));
        let Ok(Message::Open(open)) = Message::decode(&message(1, &body), INTERNAL) else {
            panic!()
        };
        (open.asn(), Session::between(&Open::new(4_200_000_000, 90, PE1.into(), []), &open))
    };
    assert_eq!(open("ff ff 0009 02 0006 41 04 fa56ea00"), (4_200_000_000, INTERNAL));
    assert_eq!(open("00"), (23456, Session { four_octet_as: false, external: true }));
}

#[test]
fn the_text_form_is_a_line_for_the_attributes_and_for_each_route() {
    let lines = [
        faults::update("ROUTE; 4001 00; 4002 0201 fde9; c010 0002fde800000001 800a130205dc0000"),
        faults::update(
            "800f 0019 08 09 01 ff; c016 00 02 002580 06 0001 04 c6336401 0007 01000400000005",
        ),
        message(3, b"\x06\x02\x07go away"),
    ];
    let expected = r#"line 1
  bgp length=84
    update next_hop=198.51.100.1
      attributes origin=igp as_path=65001 extended_communities=[route-target value=65000:1, layer2-info encapsulation=19 control_word other_flags=0 mtu=1500 preference=0]
      announced family=l2vpn-vpls label-block rd=65000:1 ve_id=1 offset=1 size=8 base=800
  note: read with 2-octet AS numbers
line 2
  bgp length=57
    update
      attributes pmsi={other_flags=0 label=600 label_low_bits=0 tunnel={mldp root=198.51.100.1 opaque={generic_lsp_id=5}}}
      skipped family=l2vpn-mcast-vpls reason="its route type is unknown" nlri=0901ff
line 3
  bgp length=29
    notification code=administrative-shutdown data=07676f2061776179 communication="go away"
"#;
    assert_eq!(
        decode_text(lines.map(hex::encode).join("\n").as_bytes(), &[]).clean().stdout,
        expected
    );
}

/// RFC 8277 sections 2.2 and 2.4.
#[test]
fn a_labelled_route_is_withdrawn_by_its_prefix_alone() {
    let route =
        Nlri::Labelled(LabelledPrefix::host([198, 51, 100, 2].into(), 800.try_into().unwrap()));
    let mut octets = written(INTERNAL, |writer| writer.withdraw([&route]));
    let at = octets.len() - 8;
    assert_eq!(hex::encode(&octets[at..]), "38800000c6336402");
    octets[at + 1] = 0;
    let Ok(Message::Update(update)) = Message::decode(&octets, INTERNAL) else { panic!() };
    assert_eq!(update.withdrawn[0].key(), route.key());
    octets[at] = 23;
    assert!(Message::decode(&octets, INTERNAL).is_err());
}
