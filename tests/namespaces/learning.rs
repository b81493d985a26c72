//! The MAC table: learning, moves, ageing and the limit.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Network, wait_until};

use crate::support::{on_xdp, station};
use crate::switch::Switch;

on_both!(frames_follow_a_station_that_moves);

fn frames_follow_a_station_that_moves(net: &Network) -> Result<()> {
    let switch = Switch::new(net, "")?;
    let [_, b, c] = &switch.hosts;
    assert_eq!(switch.copies_for(station(1))?, [1, 1]);
    switch.announce(b, station(1))?;
    assert_eq!(switch.copies_for(station(1))?, [1, 0]);
    switch.announce(c, station(1))?;
    assert_eq!(switch.copies_for(station(1))?, [0, 1]);
    switch.pe.wait_row("mac", json!({ "mac": station(1), "member": "ac c" }))?;
    switch.pe.wait_row("vpls", json!({ "moved": 1 })).map(drop)
}

#[test]
fn a_silent_station_is_forgotten_and_a_talking_one_is_not() -> Result<()> {
    on_xdp(|net| {
        let switch = Switch::new(net, "mac-age = 3")?;
        let ([_, b, _], silent, start) = (&switch.hosts, station(1), Instant::now());
        switch.announce(b, b.mac)?;
        switch.announce(b, silent)?;
        assert_eq!(switch.copies_for(silent)?, [1, 0]);

        wait_until("the silent station to age", || {
            let known = switch.pe.show("mac")?;
            assert!(known.iter().any(|row| row["mac"] == json!(b.mac)), "{known:?}");
            b.broadcast("still here")?;
            Ok(known.iter().all(|row| row["mac"] != json!(silent)))
        })?;
        // Ages are kept in whole seconds.
        assert!(start.elapsed() >= Duration::from_secs(2), "forgotten after {:?}", start.elapsed());
        assert_eq!([switch.copies_for(silent)?, switch.copies_for(b.mac)?], [[1, 1], [1, 0]]);
        Ok(())
    })
}

#[test]
fn stations_beyond_the_limit_are_served_by_flooding() -> Result<()> {
    on_xdp(|net| {
        let switch = Switch::new(net, "mac-limit = 4")?;
        (1..=10).try_for_each(|number| switch.announce(&switch.hosts[1], station(number)))?;
        switch.pe.wait_row("vpls", json!({ "macs": 4, "over-limit": 6 }))?;
        let mut known = Vec::from_iter(switch.pe.show("mac")?.iter().map(|row| row["mac"].clone()));
        known.sort_by_key(ToString::to_string);
        assert_eq!(known, [1, 2, 3, 4].map(|number| json!(station(number))));
        assert_eq!(
            [switch.copies_for(station(4))?, switch.copies_for(station(5))?],
            [[1, 0], [1, 1]]
        );
        Ok(())
    })
}
