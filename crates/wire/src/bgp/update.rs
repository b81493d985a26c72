//! Decoding an UPDATE, with the error handling of RFC 7606. Sections are of that RFC unless stated.

use std::net::{IpAddr, Ipv4Addr};

use serde::Serialize;

use super::{
    AS_TRANS, Aggregator, AsPath, AttributeType, Attributes, Community, Error, ErrorCode,
    ExtendedCommunity, Family, Fault, Ipv6Community, McastVpn, Message, Nlri, Origin, PeLabel,
    Pmsi, RawAttribute, Reader, Session, Skipped, Tunnel, as_path::read_asn, codes::flags,
    error::Reason,
};

/// What an UPDATE asks of its receiver: first remove [`Update::removed`], then take `announced`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Update {
    pub withdrawn: Vec<Nlri>,
    /// Never together with `treat_as_withdraw`.
    pub announced: Option<Announced>,
    pub treat_as_withdraw: Option<TreatAsWithdraw>,
    pub attributes: Attributes,
    /// The attributes that were there and sound, in their order.
    pub accepted: Vec<AttributeType>,
    /// The attributes that were left out, at no cost to the routes.
    pub discarded: Vec<Fault>,
    pub skipped: Vec<Skipped>,
    pub opaque: Vec<OpaqueRoutes>,
    /// The NEXT_HOP attribute, which serves IPv4 unicast alone (RFC 4760 section 3).
    pub ipv4_next_hop: Option<Ipv4Addr>,
}

/// At least one route, all of one family.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Announced {
    pub next_hop: IpAddr,
    pub routes: Vec<Nlri>,
}

/// Routes that were announced with a faulty attribute (section 2).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TreatAsWithdraw {
    pub routes: Vec<Nlri>,
    /// The first fault.
    pub fault: Fault,
}

/// The routes of a family that is not decoded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct OpaqueRoutes {
    pub family: Family,
    pub withdrawn: bool,
    /// None if there is none, or if it is more than an address.
    pub next_hop: Option<IpAddr>,
    #[serde(with = "hex")]
    pub nlri: Vec<u8>,
}

impl Update {
    /// The routes that are withdrawn, and those that are treated so.
    pub fn removed(&self) -> impl Iterator<Item = &Nlri> {
        self.withdrawn.iter().chain(self.treat_as_withdraw.iter().flat_map(|bad| &bad.routes))
    }
}

/// One attribute as it came.
#[derive(Clone, Copy)]
struct Attribute<'a> {
    flags: u8,
    kind: AttributeType,
    value: Reader<'a>,
    /// With its header.
    whole: &'a [u8],
}

impl<'a> Attribute<'a> {
    fn read(list: &mut Reader<'a>) -> Result<Self, Reason> {
        let (start, flags, kind) = (list.0, list.u8()?, list.u8()?.into());
        let value =
            if flags & flags::EXTENDED_LENGTH != 0 { list.sized16() } else { list.sized8() };
        Ok(Self { flags, kind, value: value?, whole: &start[..start.len() - list.0.len()] })
    }

    fn error(&self, code: ErrorCode, reason: &'static str) -> Error {
        Error::new(code, self.whole, reason).within(self.kind)
    }

    /// The answer to a bad value under RFC 4271 section 6.3.
    fn malformed(&self, Reason(reason): Reason) -> Error {
        use AttributeType::*;
        let code = match self.kind {
            AsPath => return Error::new(ErrorCode::MalformedAsPath, &[], reason).within(AsPath),
            Origin if self.value.0.len() == 1 => ErrorCode::InvalidOriginAttribute,
            Origin | NextHop | Med | LocalPref | OriginatorId => ErrorCode::AttributeLengthError,
            _ => ErrorCode::OptionalAttributeError,
        };
        self.error(code, reason)
    }
}

#[derive(Default)]
struct Decoder<'a> {
    session: Session,
    update: Update,
    /// Whether any route is announced, be it one that is skipped or opaque.
    reachable: bool,
    /// The first fault that calls for treat-as-withdraw.
    fault: Option<Error>,
    as4_path: Option<AsPath>,
    as4_aggregator: Option<Aggregator>,
    /// These two are judged by the routes, which may come later.
    pmsi: Option<Attribute<'a>>,
    pe_labels: Option<Attribute<'a>>,
}

pub(super) fn decode(mut body: Reader, session: Session) -> Result<Message, Error> {
    let too_long =
        |_| Error::new(ErrorCode::MalformedAttributeList, &[], "its parts exceed the message");
    let withdrawn = body.sized16().map_err(too_long)?;
    let list = body.sized16().map_err(too_long)?;
    if withdrawn.is_empty()
        && body.is_empty()
        && let Some(family) = end_of_rib(list)
    {
        return Ok(Message::EndOfRib(family));
    }
    let mut decoder = Decoder { session, ..Decoder::default() };
    decoder.attributes(list)?;
    decoder.ipv4_unicast(withdrawn, true)?;
    decoder.ipv4_unicast(body, false)?;
    decoder.finish().map(|update| Message::Update(update.into()))
}

/// RFC 4724 section 2.
fn end_of_rib(list: Reader) -> Option<Family> {
    if list.is_empty() {
        return Some(Family::IPV4_UNICAST);
    }
    let Attribute { flags, kind, value, .. } = list.whole(Attribute::read).ok()?;
    let sound =
        kind == AttributeType::MpUnreach && flags & flags::OPTIONAL_TRANSITIVE == kind.flags();
    value.whole(read_family).ok().filter(|_| sound)
}

fn read_family(value: &mut Reader) -> Result<Family, Reason> {
    Ok(Family::new(value.u16()?, value.u8()?))
}

fn read_aggregator(value: &mut Reader, four_octet: bool) -> Result<Aggregator, Reason> {
    Ok(Aggregator { asn: read_asn(value, four_octet)?, address: value.ipv4()? })
}

impl<'a> Decoder<'a> {
    fn attributes(&mut self, mut list: Reader<'a>) -> Result<(), Error> {
        let is_nlri = |kind| matches!(kind, AttributeType::MpReach | AttributeType::MpUnreach);
        let bad_list = |reason| Error::new(ErrorCode::MalformedAttributeList, &[], reason);
        let mut seen = [false; 256];
        while !list.is_empty() {
            let kind = list.0.get(1).copied().map(AttributeType::from);
            let Ok(attribute) = Attribute::read(&mut list) else {
                // Section 4, and section 3 (j) if it is the routes that are cut short.
                let mut error = bad_list("it runs past the end of the attributes");
                error.fault.attribute = kind;
                if kind.is_some_and(is_nlri) {
                    return Err(error);
                }
                self.withdraw(error);
                break;
            };
            let kind = attribute.kind;
            // Section 3 (g).
            match std::mem::replace(&mut seen[usize::from(kind.code())], true) {
                true if is_nlri(kind) => return Err(bad_list("it comes twice").within(kind)),
                true => self.discard(kind, "it comes twice"),
                false => self.attribute(attribute)?,
            }
        }
        Ok(())
    }

    fn withdraw(&mut self, error: Error) {
        self.fault.get_or_insert(error);
    }

    fn discard(&mut self, kind: AttributeType, reason: &'static str) {
        self.update.discarded.push(Fault { attribute: Some(kind), reason });
    }

    /// Takes an attribute, or applies the approach that its type calls for.
    fn attribute(&mut self, attribute: Attribute<'a>) -> Result<(), Error> {
        use AttributeType::*;
        let Attribute { kind, flags, .. } = attribute;
        let outcome = match kind {
            // Sections 7.5, 7.9 and 7.10.
            LocalPref | OriginatorId | ClusterList if self.session.external => {
                self.discard(kind, "it comes from an external neighbor");
                return Ok(());
            }
            As4Path | As4Aggregator if self.session.four_octet_as => {
                self.discard(kind, "the session has 4-octet AS numbers");
                return Ok(());
            }
            Other(_) if flags & flags::OPTIONAL == 0 => {
                let code = ErrorCode::UnrecognizedWellKnownAttribute;
                return Err(attribute.error(code, "it is unknown and not optional"));
            }
            _ if !matches!(kind, Other(_))
                && flags & flags::OPTIONAL_TRANSITIVE != kind.flags() =>
            {
                Err(attribute.error(ErrorCode::AttributeFlagsError, "its flags are wrong"))
            }
            _ => self.value(attribute).map_err(|reason| attribute.malformed(reason)),
        };
        match (outcome, kind) {
            (Ok(()), Other(_)) => self.update.accepted.push(kind),
            (Ok(()), _) => {
                self.update.accepted.push(kind);
                if flags & flags::PARTIAL != 0 && kind.flags() == flags::OPTIONAL_TRANSITIVE {
                    self.update.attributes.partial.insert(kind);
                }
            }
            // Sections 5.3 and 7.11.
            (Err(error), MpReach | MpUnreach) => return Err(error),
            // Section 3 (f), RFC 6793 section 6.
            (Err(error), AtomicAggregate | Aggregator | As4Path | As4Aggregator) => {
                self.update.discarded.push(error.fault)
            }
            (Err(error), _) => self.withdraw(error),
        }
        Ok(())
    }

    fn value(&mut self, attribute: Attribute<'a>) -> Result<(), Reason> {
        let Attribute { kind, flags, mut value, .. } = attribute;
        let (to, four_octet) = (&mut self.update.attributes, self.session.four_octet_as);
        match kind {
            AttributeType::Other(code) => {
                let flags = flags & (flags::OPTIONAL_TRANSITIVE | flags::PARTIAL);
                to.unknown.push(RawAttribute { code, flags, value: value.0.to_vec() })
            }
            AttributeType::AsPath => to.as_path = AsPath::read(&mut value, four_octet)?,
            AttributeType::AtomicAggregate => to.atomic_aggregate = value.whole(|_| Ok(true))?,
            // Section 4.
            _ if value.is_empty() => return Err(Reason("it is empty")),
            AttributeType::Origin => {
                let origins = [Origin::Igp, Origin::Egp, Origin::Incomplete];
                let origin = origins.get(usize::from(value.whole(Reader::u8)?));
                to.origin = *origin.ok_or(Reason("its value is undefined"))?;
            }
            AttributeType::NextHop => self.update.ipv4_next_hop = Some(value.whole(Reader::ipv4)?),
            AttributeType::Med => to.med = Some(value.whole(Reader::u32)?),
            AttributeType::LocalPref => to.local_pref = Some(value.whole(Reader::u32)?),
            AttributeType::Aggregator => {
                to.aggregator = Some(value.whole(|value| read_aggregator(value, four_octet))?)
            }
            AttributeType::Communities => {
                to.communities = value.list(|value| value.u32().map(Community))?
            }
            AttributeType::OriginatorId => to.originator_id = Some(value.whole(Reader::ipv4)?),
            AttributeType::ClusterList => to.cluster_list = value.list(Reader::ipv4)?,
            AttributeType::MpReach => self.reach(value)?,
            AttributeType::MpUnreach => self.unreach(value)?,
            AttributeType::ExtendedCommunities => {
                to.extended_communities = value.list(ExtendedCommunity::read)?
            }
            AttributeType::As4Path => self.as4_path = Some(AsPath::read(&mut value, true)?),
            AttributeType::As4Aggregator => {
                self.as4_aggregator = Some(value.whole(|value| read_aggregator(value, true))?)
            }
            AttributeType::PmsiTunnel => {
                to.pmsi = Some(value.whole(Pmsi::read)?);
                self.pmsi = Some(attribute);
            }
            AttributeType::Ipv6Communities => {
                to.ipv6_communities = value.list(Ipv6Community::read)?
            }
            AttributeType::PeDistinguisherLabels => self.pe_labels = Some(attribute),
        }
        Ok(())
    }

    fn reach(&mut self, mut value: Reader) -> Result<(), Reason> {
        let (family, mut next_hop, _reserved) =
            (read_family(&mut value)?, value.sized8()?, value.u8()?);
        self.reachable |= !value.is_empty();
        let next_hop = next_hop.last_address();
        if let Family::Other { .. } = family {
            self.opaque(family, false, next_hop.ok(), value);
            return Ok(());
        }
        let next_hop = next_hop.map_err(|_| Reason("the next hop is neither 4 nor 16 octets"))?;
        let routes = Nlri::read_all(family, &mut value, &mut self.update.skipped)?;
        self.update.announced = (!routes.is_empty()).then_some(Announced { next_hop, routes });
        Ok(())
    }

    fn unreach(&mut self, mut value: Reader) -> Result<(), Reason> {
        match read_family(&mut value)? {
            family @ Family::Other { .. } => self.opaque(family, true, None, value),
            family => {
                self.update.withdrawn =
                    Nlri::read_all(family, &mut value, &mut self.update.skipped)?
            }
        }
        Ok(())
    }

    fn opaque(&mut self, family: Family, withdrawn: bool, next_hop: Option<IpAddr>, nlri: Reader) {
        self.update.opaque.push(OpaqueRoutes { family, withdrawn, next_hop, nlri: nlri.0.into() });
    }

    /// The Withdrawn Routes or the NLRI field (section 5.3).
    fn ipv4_unicast(&mut self, field: Reader, withdrawn: bool) -> Result<(), Error> {
        if field.is_empty() {
            return Ok(());
        }
        let checked = { field }.list(|list| match list.u8()? {
            bits @ ..=32 => list.take(bits.div_ceil(8).into()).map(drop),
            _ => Err(Reason("a prefix is longer than 32 bits")),
        });
        checked.map_err(|Reason(why)| Error::new(ErrorCode::InvalidNetworkField, &[], why))?;
        if !withdrawn {
            self.reachable = true;
            self.require(AttributeType::NextHop);
        }
        let next_hop = self.update.ipv4_next_hop.filter(|_| !withdrawn).map(IpAddr::V4);
        self.opaque(Family::IPV4_UNICAST, withdrawn, next_hop, field);
        Ok(())
    }

    /// Section 3 (d).
    fn require(&mut self, kind: AttributeType) {
        if !self.update.accepted.contains(&kind) {
            let code = ErrorCode::MissingWellKnownAttribute;
            self.withdraw(Error::new(code, &[kind.code()], "it is missing").within(kind));
        }
    }

    fn finish(mut self) -> Result<Update, Error> {
        if self.reachable {
            self.require(AttributeType::Origin);
            self.require(AttributeType::AsPath);
        }
        self.merge_as4();
        if let Some(attribute) = self.pmsi
            && let Err(reason) = self.check_pmsi()
        {
            self.withdraw(attribute.malformed(reason));
        }
        if let Some(attribute) = self.pe_labels
            && let Err(reason) = self.read_pe_labels(attribute.value)
        {
            self.update.accepted.retain(|kind| *kind != attribute.kind);
            self.withdraw(attribute.malformed(reason));
        }
        match self.fault {
            // Section 5.2: the fault may hide the routes.
            Some(error) if !self.reachable => return Err(error),
            Some(Error { fault, .. }) => {
                let routes = self.update.announced.take().map_or(Vec::new(), |bad| bad.routes);
                self.update.treat_as_withdraw = Some(TreatAsWithdraw { routes, fault });
            }
            None => {}
        }
        Ok(self.update)
    }

    /// RFC 6793 section 4.2.3.
    fn merge_as4(&mut self) {
        let to = &mut self.update.attributes;
        if let (Some(aggregator), Some(as4)) = (&mut to.aggregator, self.as4_aggregator) {
            if aggregator.asn != u32::from(AS_TRANS) {
                return;
            }
            *aggregator = as4;
        }
        if let Some(as4_path) = &self.as4_path {
            to.as_path.merge(as4_path);
        }
    }

    fn check_pmsi(&self) -> Result<(), Reason> {
        let Update { attributes, announced, .. } = &self.update;
        let (Some(pmsi), Some(announced)) = (&attributes.pmsi, announced) else { return Ok(()) };
        // RFC 6514 section 5.
        if pmsi.tunnel.code() > Tunnel::LAST_DEFINED {
            return Err(Reason("its tunnel type is undefined"));
        }
        // RFC 7902 section 2.
        let more_flags = |community: &ExtendedCommunity| {
            matches!(community, ExtendedCommunity::Other { value: [0x03, 0x07, ..] })
        };
        if pmsi.other_flags & Pmsi::EXTENSION_FLAG != 0
            && !attributes.extended_communities.iter().any(more_flags)
        {
            return Err(Reason("it has the Extension flag, and no community with more flags"));
        }
        // RFC 6515 section 4.2.
        let inclusive = |route: &Nlri| match route {
            Nlri::McastVpnIpv4(route) | Nlri::McastVpnIpv6(route) => {
                matches!(**route, McastVpn::IntraAsIPmsi(_) | McastVpn::InterAsIPmsi(_))
            }
            _ => false,
        };
        let foreign = |address: IpAddr| address.is_ipv4() != announced.next_hop.is_ipv4();
        if pmsi.tunnel.address().is_some_and(foreign) && announced.routes.iter().any(inclusive) {
            return Err(Reason("its tunnel is not of the next hop's family"));
        }
        Ok(())
    }

    /// The addresses are of the originator's family (RFC 6514 section 8). Without an originator,
    /// only the length can tell.
    fn read_pe_labels(&mut self, mut value: Reader) -> Result<(), Reason> {
        let mut routes = self.update.announced.iter().flat_map(|announced| &announced.routes);
        let ipv4 = match routes.find_map(Nlri::originator) {
            Some(originator) => originator.is_ipv4(),
            None => value.0.len().is_multiple_of(PeLabel::IPV4_LEN),
        };
        self.update.attributes.pe_labels = value.list(|list| PeLabel::read(list, ipv4))?;
        Ok(())
    }
}
