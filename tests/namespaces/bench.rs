//! The benchmarks run, and their own checks of the output pass. No figure is judged here.

use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::support::{SOFTPE, on_xdp, skip};

/// No other program is in reach.
fn bench(arguments: &str) -> Result<Vec<Value>> {
    let mut command = Command::new(SOFTPE);
    let output = command.args(arguments.split(' ')).arg("--json").env("PATH", "").output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice(&output.stdout)?)
}

#[test]
fn the_engine_benchmark_gives_a_row_for_each_scenario() -> Result<()> {
    let rows = bench("bench engine --macs 1000 --round-ms 1")?;
    for scenario in ["encap", "decap", "tree", "flood8", "decap-mixed", "selective", "learn"] {
        let row = rows.iter().find(|row| row["scenario"] == scenario).expect(scenario);
        assert_eq!(row["macs"], 1000);
        assert!(row["ns_per_frame"].as_f64() > Some(0.0) && row["floor_ns"].is_number(), "{row}");
    }
    let compared = rows.iter().filter(|row| row["off_ratio"].as_f64() > Some(0.0));
    let compared = Vec::from_iter(compared.map(|row| &row["scenario"]));
    assert_eq!(compared, ["snooped", "metered", "metered-selective"]);
    Ok(())
}

#[test]
fn the_wire_benchmark_measures_softpe_and_names_a_peer_that_is_not_installed() -> Result<()> {
    if std::thread::available_parallelism()?.get() < 2 {
        return skip("it needs two processors");
    }
    on_xdp(|_| {
        let rows = bench("bench wire --peer softpe,ovs --size 64 --rounds 1 --seconds 0.2")?;
        let of = |peer| rows.iter().filter(move |row| row["peer"] == peer);
        assert_eq!(
            Vec::from_iter(of("softpe").map(|row| &row["case"])),
            ["encap", "tree", "flood8"]
        );
        assert!(of("softpe").all(|row| row["copies_per_second"].as_f64() > Some(0.0)), "{rows:?}");
        let absent = of("ovs").filter(|row| row["unavailable"] == "ovs-vswitchd is not installed");
        assert_eq!(absent.count(), 3);
        Ok(())
    })
}

#[test]
fn the_bgp_benchmark_measures_two_small_pes_and_the_one_asked_for() -> Result<()> {
    on_xdp(|_| {
        let rows = bench("bench bgp --services 5 --pes 20 --rounds 1")?;
        assert_eq!(Vec::from_iter(rows.iter().map(|row| &row["routes"])), [1, 20, 100]);
        for figure in ["seconds", "peak_resident_mib", "one_more_route_ms"] {
            assert!(rows.iter().all(|row| row[figure].as_f64() > Some(0.0)), "{rows:?}");
        }
        Ok(())
    })
}

#[test]
fn the_scale_benchmark_fills_a_pe_at_three_sizes() -> Result<()> {
    on_xdp(|_| {
        let rows = bench("bench scale --services 20 --pes 10")?;
        assert_eq!(Vec::from_iter(rows.iter().map(|row| &row["macs"])), [500, 5000, 5000]);
        for figure in ["routes_seconds", "macs_seconds", "streams_seconds", "peak_resident_mib"] {
            assert!(rows.iter().all(|row| row[figure].as_f64() > Some(0.0)), "{rows:?}");
        }
        Ok(())
    })
}

#[test]
fn the_streams_benchmark_measures_both_pes_under_its_load() -> Result<()> {
    on_xdp(|_| {
        let rows = bench("bench streams --streams 200 --changes 100 --seconds 1")?;
        assert_eq!(rows.len(), 1);
        for figure in ["changes_per_second", "leaf_cpu", "root_cpu", "root_resident_mib"] {
            assert!(rows[0][figure].as_f64() > Some(0.0), "{rows:?}");
        }
        Ok(())
    })
}
