//! Bad messages get the answers of RFC 4271 section 6 and RFC 7606, and never a panic.

use softpe_wire::bgp::*;

use super::{EXTERNAL, INTERNAL, TWO_OCTET, assert_encodes_back, encoded, message, octets, values};
use crate::support::{decode, mutate};

const ROUTE: &str = "800e 0019 41 04 c6336401 00 NLRI";
const NLRI: &str = "0011 0000fde800000001 0001 0001 0008 003201";

/// An UPDATE from its attributes, each as flags, type and value with a `;` behind. One that
/// starts with `!` brings its own length. The NLRI field follows a `|`.
pub fn update(text: &str) -> Vec<u8> {
    let text = text.replace("ROUTE", ROUTE).replace("NLRI", NLRI).replace("BASE", "4001 00; 4002");
    let (attributes, nlri) = text.split_once('|').unwrap_or((&text, ""));
    let attribute = |text: &str| match text.trim().strip_prefix('!') {
        Some(raw) => octets(raw),
        None => {
            let mut attribute = octets(text);
            attribute.insert(2, attribute.len() as u8 - 2);
            attribute
        }
    };
    let list: Vec<_> = attributes.split(';').flat_map(attribute).collect();
    message(2, &[&[0, 0][..], &(list.len() as u16).to_be_bytes(), &list, &octets(nlri)].concat())
}

/// What becomes of a message, in the words of the tables.
fn outcome(octets: &[u8], session: Session) -> String {
    let code = |fault: &Fault| fault.attribute.map_or(0, AttributeType::code);
    let update = match Message::decode(octets, session) {
        Ok(Message::Update(update)) => update,
        Ok(other) => return format!("{other:?}"),
        Err(Error { notification: Notification { code, data }, .. }) => {
            let [code, subcode] = code.code().to_be_bytes();
            return format!("reset {code}/{subcode} {}", hex::encode(data)).trim().into();
        }
    };
    let mut words = Vec::new();
    words.extend(update.announced.iter().map(|good| format!("take {}", good.routes.len())));
    if let Some(bad) = &update.treat_as_withdraw {
        words.push(format!("withdraw {} for {}", update.removed().count(), code(&bad.fault)));
    }
    words.extend(update.discarded.iter().map(|fault| format!("discard {}", code(fault))));
    words.extend(update.skipped.iter().map(|_| "skip".into()));
    words.extend(update.opaque.iter().map(|opaque| opaque.family.to_string()));
    words.join(", ")
}

/// Each line is an UPDATE and its outcome. Attributes are named by their type codes.
const INTERNAL_UPDATES: &str = "
    ROUTE; BASE => take 1
    BASE; ROUTE NLRI; 4003 c6336401 => take 2
    # Section 3: flags, missing and repeated attributes, and the strongest approach.
    ROUTE; c001 00; 4002 => withdraw 1 for 1
    ROUTE; BASE; 8010 0002fde800000001 => withdraw 1 for 16
    ROUTE; 4002 => withdraw 1 for 1
    ROUTE; 4001 00 => withdraw 1 for 2
    BASE | 18 c00002 => withdraw 0 for 3, ipv4-unicast
    ROUTE; BASE; 4001 07 => take 1, discard 1
    ROUTE; BASE; c0c8 01; c0c8 02 => take 1, discard 200
    ROUTE; BASE; ROUTE => reset 3/1
    800f 001941; 800f 001941 => reset 3/1
    ROUTE; BASE; 4006 00; 8004 00 => withdraw 1 for 4, discard 6
    800f 001941 NLRI; ROUTE; BASE; 8004 00 => withdraw 2 for 4
    8004 00; ROUTE 00; BASE => reset 3/9 800e1d00194104c63364010000110000fde80000000100010001000800320100
    ROUTE; BASE; 40c8 01 => reset 3/2 40c80101
    # Section 4: lengths.
    ROUTE; BASE; !c008 08 00000001 => withdraw 1 for 8
    ROUTE; BASE; !c0 => withdraw 1 for 0
    BASE; !d008 00 | 18 c00002 => withdraw 0 for 8, ipv4-unicast
    ROUTE; BASE; !800f 09 001941 => reset 3/1
    ROUTE; BASE; c008 => withdraw 1 for 8
    # Section 5: routes.
    800f 001941 => EndOfRib(Vpls)
    4001 07; 4002 => reset 3/6 40010107
    800f 001941 NLRI; 8004 00 => reset 3/5 80040100
    4002 02; 4001 00 => reset 3/11
    BASE; 4006 00 => discard 6
    BASE; 4003 c6336401 | 21 c000020100 => reset 3/10
    BASE; 4003 c6336401 | 18 c000 => reset 3/10
    c00f 001941 => reset 3/4 c00f03001941
    800f 0019 => reset 3/9 800f020019
    800e 001941 00; BASE => reset 3/9 800e0400194100
    800e 001941 03 c63364 00; BASE => reset 3/9 800e0800194103c6336400
    800f 001941 0002 0000 => reset 3/9 800f0700194100020000
    800f 000184 08 00 => reset 3/9 800f050001840800
    800f 000105 01 09 0000fde800000001 00 => reset 3/9 800f0e00010501090000fde80000000100
    ROUTE 0012 0000fde800000001 0001 0001 0008 003201 00; BASE => take 1, skip
    800e 000105 04 c6336401 00 09 01 ff 02 0c 0000fde800000001 0000fde8; BASE => take 1, skip
    800e 000105 04 c6336401 00 05 12 0000fde800000001 20 cb007101 20 e8010101; BASE => skip
    800e 001908 04 c6336401 00 03 0f 0000fde800000001 00 08 00 c6336401; BASE => skip
    800e 001908 04 c6336401 00 01 00; 4002 => withdraw 0 for 1, skip
    800e 000180 0c 0000000000000000c6336401 00 ff; BASE => ipv4-vpn
    # Section 7: each attribute.
    ROUTE; 4001 03; 4002 => withdraw 1 for 1
    ROUTE; 4001 0000; 4002 => withdraw 1 for 1
    ROUTE; 4001 00; 4002 0501 0000fde9 => withdraw 1 for 2
    ROUTE; 4001 00; 4002 0202 0000fde9 => withdraw 1 for 2
    ROUTE; 4001 00; 4002 0201 0000fde9 02 => withdraw 1 for 2
    ROUTE; 4001 00; 4002 0200 => withdraw 1 for 2
    ROUTE; 4001 00; 4002 0201 00000000 => withdraw 1 for 2
    ROUTE; BASE; 4003 c63364 => withdraw 1 for 3
    ROUTE; BASE; 4005 000064 => withdraw 1 for 5
    ROUTE; BASE; c007 fde9 c6336401 => take 1, discard 7
    ROUTE; BASE; c008 000001 => withdraw 1 for 8
    ROUTE; BASE; 8009 c633640100 => withdraw 1 for 9
    ROUTE; BASE; 800a c633640100 => withdraw 1 for 10
    ROUTE; BASE; c010 0002fde8 => withdraw 1 for 16
    ROUTE; BASE; c010 ffff000000000000 => take 1
    ROUTE; BASE; c010 800b 0000 0065 0000 => withdraw 1 for 16
    ROUTE; BASE; c011 0201 fa56ea00 => take 1, discard 17
    ROUTE; BASE; c019 0002 => withdraw 1 for 25
    # RFC 6514 sections 5 and 8, RFC 6515 section 4.2, RFC 7902.
    ROUTE; BASE; c016 00 63 000000 => withdraw 1 for 22
    ROUTE; BASE; c016 00 06 000000 c63364 => withdraw 1 for 22
    ROUTE; BASE; c016 00 02 000000 07 0001 04 c6336401 0000 => withdraw 1 for 22
    ROUTE; BASE; c016 40 00 000000 => withdraw 1 for 22
    ROUTE; BASE; c016 40 00 000000; c010 0307000000000000 => take 1
    800e 000105 04 c6336401 00 02 0c 0000fde800000001 0000fde8; BASE; c016 00 06 000000 20010db8000000000000000000000001 => withdraw 1 for 22
    ROUTE; BASE; c01b e9fc0001 04e380 => withdraw 1 for 27
    ROUTE; BASE; c01b c6336401 04e3 => withdraw 1 for 27
    800e 000105 04 c6336401 00 01 0c 0000fde800000001 c6336401; BASE; c01b 20010db8000000000000000000000001 04e380 => withdraw 1 for 27";

const EXTERNAL_UPDATES: &str = "
    ROUTE; BASE; 4005 00000064; 8009 c6336401; 800a 00 => take 1, discard 5, discard 9, discard 10";

const TWO_OCTET_UPDATES: &str = "
    ROUTE; BASE; c007 0000fde9 c6336401 => take 1, discard 7
    ROUTE; BASE; c011 0200; c012 00 => take 1, discard 17, discard 18";

/// Each line is a message from its length on.
const MESSAGES: &str = "
    0012 04 => reset 1/2 0012
    1001 02 => reset 1/2 1001
    0014 04 00 => reset 1/2 0014
    0014 03 06 => reset 1/2 0014
    0016 02 000000 => reset 1/2 0016
    0016 05 001900 => reset 1/2 0016
    001c 01 04 fde8 005a c6336401 => reset 1/2 001c
    0013 09 => reset 1/3 09
    001d 01 03 fde8 005a c6336401 00 => reset 2/1 0004
    001d 01 04 0000 005a c6336401 00 => reset 2/2
    001d 01 04 fde8 005a 00000000 00 => reset 2/3
    001f 01 04 fde8 005a c6336401 02 0100 => reset 2/4
    001d 01 04 fde8 0002 c6336401 00 => reset 2/6
    0021 01 04 fde8 005a c6336401 04 0202 4100 => reset 2/0
    001d 01 04 fde8 005a c6336401 01 => reset 2/0
    0017 02 0001 0000 => reset 3/1
    0017 02 0000 0001 => reset 3/1
    0018 02 0001 21 0000 => reset 3/10
    0017 02 0000 0000 => EndOfRib(Other { afi: 1, safi: 1 })";

fn rows(table: &str) -> impl Iterator<Item = (&str, &str)> {
    let lines =
        table.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.map(|line| line.split_once(" => ").unwrap())
}

#[test]
fn each_fault_of_an_update_gets_the_approach_of_rfc_7606() {
    let tables = [
        (INTERNAL, INTERNAL_UPDATES),
        (EXTERNAL, EXTERNAL_UPDATES),
        (TWO_OCTET, TWO_OCTET_UPDATES),
    ];
    for (session, table) in tables {
        for (text, expected) in rows(table) {
            assert_eq!(outcome(&update(text), session), expected, "{text}");
        }
    }
}

#[test]
fn each_fault_of_a_header_or_an_open_gets_its_notification() {
    for (text, expected) in rows(MESSAGES) {
        assert_eq!(outcome(&[MARKER.into(), octets(text)].concat(), INTERNAL), expected, "{text}");
    }
    assert_eq!(outcome(&[0xff, 0xfe], INTERNAL), "reset 1/1");
}

#[test]
fn decode_says_what_a_session_would_do_and_goes_on() {
    let faulty = ["ROUTE; 4001 03; 4002", "ROUTE; BASE; 4006 00", "ROUTE; BASE; ROUTE"].map(update);
    let line = hex::encode([faulty.concat(), message(4, &[])].concat());
    let decoded = decode(line.as_bytes(), &[]).failed(&[
        "line 1: BGP: the routes are treated as withdrawn: ORIGIN attribute: its value is undefined",
        "BGP: discarded ATOMIC_AGGREGATE attribute: the value is too long",
        "BGP: Malformed Attribute List: MP_REACH_NLRI attribute: it comes twice",
    ]);
    let layers = &decoded.frames()[0]["layers"];
    assert_eq!(layers[0]["messages"][0]["treated_as_withdrawn"][0]["base"], 800);
    assert_eq!(layers[3]["messages"][0]["type"], "keepalive");
}

#[test]
fn mutated_messages_never_panic_and_what_is_taken_can_be_passed_on() {
    let mut seeds: Vec<_> = encoded::samples().into_iter().map(|(octets, _)| octets).collect();
    seeds.extend(rows(INTERNAL_UPDATES).map(|(text, _)| update(text)));
    let multicast = |(nlri, _)| update(&format!("800e 001908 04 c6336401 00 {nlri}; BASE"));
    seeds.extend(values::MCAST_VPLS.map(multicast));
    let (mut random, mut taken, mut lines) = (fastrand::Rng::with_seed(7606), 0, Vec::new());
    for (round, seed) in
        seeds.iter().filter(|seed| seed.len() > 19).cycle().take(60_000).enumerate()
    {
        let mutated = message(seed[18], &mutate(&mut random, &seed[19..]));
        let session = [INTERNAL, EXTERNAL, TWO_OCTET][random.usize(..3)];
        if let Ok(Message::Update(update)) = Message::decode(&mutated, session) {
            taken += usize::from(update.announced.is_some());
            assert_encodes_back(&update, session);
        }
        lines.extend((round < 2000).then(|| hex::encode(mutated)));
    }
    assert!(taken > 3000, "only {taken} mutations got as far as their routes");
    let decoded = decode(lines.join("\n").as_bytes(), &[]);
    assert_eq!((decoded.status, decoded.stdout.lines().count()), (Some(1), lines.len()));
}
