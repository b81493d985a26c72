//! The test's own snooper, which makes its lists at random.

use std::collections::BTreeMap;

use fastrand::Rng;
use softpe_channel::RouterPorts;
use softpe_control::model::{MemberName, Model};

use super::random::{Dice, source_and_group};
use super::setup::{Member, PORTS, Setup, Stream};

#[derive(Debug, Clone, Default)]
pub struct Snooped {
    /// For IPv4 and IPv6.
    pub routers: [RouterPorts<MemberName>; 2],
    pub groups: BTreeMap<Stream, Vec<MemberName>>,
}

pub fn name(member: Member) -> MemberName {
    match member {
        Member::Ac(ac) => {
            let vlan = ac.vlan.map(|vlan| i64::from(vlan).try_into().unwrap());
            MemberName::Circuit(PORTS[ac.port].into(), vlan)
        }
        Member::Pw(pw) => MemberName::Pseudowire([198, 51, 100, pw.peer].into()),
    }
}

/// The lists name mesh pseudowires and other services' members too, which must get nothing by it.
pub fn change(rng: &mut Rng, setup: &mut Setup, model: &mut Model) {
    let service = rng.choice(&setup.services).unwrap().name.clone();
    let vpls = service.as_str().into();
    if rng.one_in(6) {
        setup.snooping.remove(&service);
        return model.set_snooping(&vpls, None);
    }
    let everyone: Vec<_> = setup.services.iter().flat_map(|it| it.members()).map(name).collect();
    let list = |rng: &mut Rng| everyone.iter().filter(|_| rng.one_in(3)).cloned().collect();
    let snooped = setup.snooping.entry(service).or_default();
    if rng.bool() {
        snooped.routers =
            [(); 2].map(|()| RouterPorts { reports: list(rng), unregistered: list(rng) });
    }
    model.set_snooping(&vpls, Some(snooped.routers.clone()));
    for _ in 0..rng.u8(..6) {
        let (source, group) = source_and_group(rng);
        let (source, group) = (rng.maybe(&[source]), Some(group));
        let members = (!rng.one_in(4)).then(|| list(rng));
        snooped.groups.remove(&(source, group));
        snooped.groups.extend(members.clone().map(|members| ((source, group), members)));
        model.set_group(&vpls, softpe_channel::Stream { source, group }, members).unwrap();
    }
}
