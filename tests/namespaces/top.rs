//! `softpe top`, against traffic that the test has counted itself.

use std::fs;
use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use softpe_lab::{Io, Signal, wait_until};

use crate::operator::{assert_line, client, finish, objects, on_terminal, start};
use crate::support::{Pair, on, on_xdp};
use crate::switch::Switch;
use crate::trace::start_with_tree;

#[test]
fn rates_add_up_to_the_frames_sent_for_ports_services_and_trees() -> Result<()> {
    const SENT: usize = 100;
    const INTERVAL: f64 = 0.1;
    on_xdp(|net| {
        let pair = Pair::new(net)?;
        let Pair { a, pe1, b, .. } = &pair;
        start_with_tree(&pair)?;
        let started = Instant::now();
        let mut top = start(pe1, client(pe1, &format!("top --json --interval {INTERVAL}")))?;
        top.wait_for_log("\n")?;
        (0..SENT).try_for_each(|_| a.broadcast("load"))?;
        wait_until("the load", || Ok(b.tap.count("load")? == SENT))?;
        let seen = objects(&top.log()?)?.len();
        wait_until("two more updates", || Ok(objects(&top.log()?)?.len() >= seen + 2))?;
        top.signal(Signal::SIGINT)?;
        let updates = objects(&finish(top)?)?;

        // No interval was shorter than asked for, and none longer than the others left room for.
        let longest = started.elapsed().as_secs_f64() - INTERVAL * (updates.len() - 1) as f64;
        let possible = SENT as f64 / longest - 5.0..=SENT as f64 / INTERVAL + 5.0;
        let rows = [
            ("ports", 0, "a", "rx", 60.0),
            ("ports", 1, "pe2", "tx", 82.0),
            ("vpls", 0, "blue", "rx", 60.0),
            ("trees", 0, "all", "tx", 60.0),
        ];
        for (kind, at, name, way, length) in rows {
            assert_eq!(updates[0][kind][at]["name"], name);
            let sum = |unit| -> f64 {
                let field = format!("{way}-{unit}");
                updates.iter().filter_map(|update| update[kind][at][&field].as_f64()).sum()
            };
            assert!(possible.contains(&sum("fps")), "{name}: {} in {possible:?}", sum("fps"));
            let bytes = sum("bps") / sum("fps") / 8.0;
            assert!((bytes / length - 1.0).abs() < 0.1, "{name}: frames of {bytes} bytes");
        }

        let text = pe1.command(&["top", "--count", "1", "--interval", "10ms"])?;
        for row in ["KIND NAME STATE RX-FRAME/S", "port a up 0", "vpls blue up 0", "tree all up 0"]
        {
            assert_line(&text, &[row]);
        }
        assert!(!text.contains('\x1b'), "{text:?}");
        Ok(())
    })
}

#[test]
fn on_a_terminal_the_busiest_rows_are_redrawn_and_the_screen_is_given_back() -> Result<()> {
    on(Io::AfXdp, &["script", "kill"], |net| {
        let Switch { pe, hosts: [_, _, c] } = &Switch::new(net, "")?;
        let mut terminal = on_terminal(pe, "top --interval 50ms")?;
        terminal.wait_for_log("1 quieter not shown")?;
        assert!(!terminal.log()?.contains("port  c"));
        wait_until("the busy port to be shown", || {
            c.send(c.mac, "goes nowhere")?;
            Ok(terminal.log()?.contains("port  c"))
        })?;
        let top = fs::read_to_string(format!("/proc/{0}/task/{0}/children", terminal.id()))?;
        assert!(Command::new("kill").args(["-INT", top.trim()]).status()?.success());
        let screen = finish(terminal)?;
        assert!(screen.contains("\x1b[?1049h") && screen.contains("\x1b[?25h\x1b[?1049l"));
        Ok(())
    })
}
