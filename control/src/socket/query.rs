//! The answers to `show` and `clear`.

use softpe_channel::{Counters, MacFilter, PortId, Request, VsiId};
use softpe_wire::Mac;

use super::protocol::{
    Cleared, Code, DEFAULT_MAC_LIMIT, Done, Failure, MAX_MAC_LIMIT, Macs, Status,
};
use crate::config::SignalledTree;
use crate::daemon::{Handle, Router};
use crate::model::{Model, view};

pub type Answer<T> = Result<T, Failure>;

pub fn missing(what: &str, name: &str) -> Failure {
    Code::NotFound.because(format!("there is no {what} {name:?}"))
}

pub fn port_id(model: &Model, name: &str) -> Answer<PortId> {
    model.port_id(name).ok_or_else(|| missing("port", name))
}

pub fn vsi_id(model: &Model, name: Option<&str>) -> Answer<Option<VsiId>> {
    name.map(|name| model.vsi_id(name).ok_or_else(|| missing("VPLS", name))).transpose()
}

/// Those of a protocol's views that answer to `name`, at least one.
pub fn named<T>(
    mut views: Vec<T>,
    name: Option<String>,
    what: &str,
    answers_to: fn(&T, &str) -> bool,
) -> Answer<Vec<T>> {
    let Some(name) = name else { return Ok(views) };
    views.retain(|view| answers_to(view, &name));
    if views.is_empty() { Err(missing(what, &name)) } else { Ok(views) }
}

/// The views that answer to `name`, which must be the name of something.
async fn select<T: Send + 'static>(
    router: &Handle,
    views: fn(&Model, &Counters) -> Vec<T>,
    name: Option<String>,
    answers_to: fn(&T, &str) -> bool,
    if_none: fn(&Model, &str) -> Answer<()>,
) -> Answer<Vec<T>> {
    let select = move |router: &Router, counters: &Counters| {
        let model = router.model();
        let mut views = views(model, counters);
        if let Some(name) = name {
            views.retain(|view| answers_to(view, &name));
            if views.is_empty() {
                if_none(model, &name)?;
            }
        }
        Ok(views)
    };
    router.with_counters(select).await?
}

pub async fn status(router: &Handle) -> Answer<Status> {
    router.with_counters(Router::status).await
}

pub async fn ports(router: &Handle, name: Option<String>) -> Answer<Vec<view::Port>> {
    let answers_to = |port: &view::Port, name: &str| *port.interface == *name;
    select(router, Model::ports, name, answers_to, |_, name| Err(missing("port", name))).await
}

pub async fn vpls(router: &Handle, name: Option<String>) -> Answer<Vec<view::Vpls>> {
    let answers_to = |vpls: &view::Vpls, name: &str| *vpls.name == *name;
    select(router, Model::vpls, name, answers_to, |_, name| Err(missing("VPLS", name))).await
}

pub async fn pws(router: &Handle, name: Option<String>) -> Answer<Vec<view::Pseudowire>> {
    let answers_to =
        |pw: &view::Pseudowire, name: &str| *pw.vpls == *name || name.parse() == Ok(pw.peer);
    let if_none = |model: &Model, name: &str| {
        model.vsi_id(name).map(drop).ok_or_else(|| missing("VPLS or peer", name))
    };
    select(router, Model::pseudowires, name, answers_to, if_none).await
}

pub async fn trees(router: &Handle, name: Option<String>) -> Answer<Vec<view::Tree>> {
    let answers_to = |tree: &view::Tree, name: &str| {
        [&tree.name, SignalledTree::family(&tree.name)].contains(&name)
    };
    select(router, Model::trees, name, answers_to, |_, name| Err(missing("tree", name))).await
}

pub async fn labels(router: &Handle, name: Option<String>) -> Answer<Vec<view::Label>> {
    let answers_to = |label: &view::Label, name: &str| {
        [&label.vpls, &label.tree].iter().any(|owner| owner.as_deref() == Some(name))
            || name.parse() == Ok(label.label.get())
            || label.context.is_some_and(|root| name.parse() == Ok(root))
    };
    let if_none = |_: &Model, name: &str| Err(missing("incoming label for", name));
    select(router, Model::labels, name, answers_to, if_none).await
}

pub async fn borders(router: &Handle, name: Option<String>) -> Answer<Vec<view::Border>> {
    let answers_to = |border: &view::Border, name: &str| *border.interface == *name;
    select(router, Model::borders, name, answers_to, |_, name| Err(missing("border", name))).await
}

pub async fn drops(router: &Handle, name: Option<String>) -> Answer<Vec<view::Drop>> {
    let answers_to = |drop: &view::Drop, name: &str| *drop.port == *name;
    select(router, Model::drops, name, answers_to, |model, name| port_id(model, name).map(drop))
        .await
}

pub async fn macs(
    router: &Handle,
    vpls: Option<String>,
    mac: Option<Mac>,
    limit: Option<usize>,
) -> Answer<Macs> {
    let limit = limit.unwrap_or(DEFAULT_MAC_LIMIT);
    if limit > MAX_MAC_LIMIT {
        return Err(Code::BadRequest.because(format!("the limit may be at most {MAX_MAC_LIMIT}")));
    }
    let request = move |model: &Model, reply| {
        Ok(Request::Macs {
            filter: MacFilter { vsi: vsi_id(model, vpls.as_deref())?, mac },
            limit,
            reply,
        })
    };
    let name = |router: &Router, (learned, total): (Vec<_>, _)| Macs {
        macs: router.model().macs(&learned),
        total,
    };
    router.ask(request, name).await
}

pub async fn clear_macs(
    router: &Handle,
    vpls: Option<String>,
    mac: Option<Mac>,
) -> Answer<Cleared> {
    let request = move |model: &Model, reply| {
        Ok(Request::ClearMacs(MacFilter { vsi: vsi_id(model, vpls.as_deref())?, mac }, reply))
    };
    router.ask(request, |_, cleared| Cleared { cleared }).await
}

pub async fn clear_counters(router: &Handle) -> Answer<Done> {
    router.ask(|_, reply| Ok(Request::ClearCounters(reply)), |_, ()| Done {}).await
}
