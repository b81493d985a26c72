//! `softpe capture`, read by tshark and held against what a watched link saw.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use serde_json::json;
use softpe_lab::{Io, Signal, wait_until};

use crate::operator::{arm, assert_line, client, complaint, finish, on_terminal, start};
use crate::support::{Pair, SOFTPE, on, on_xdp, output};
use crate::switch::Switch;

fn now() -> Result<f64> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs_f64())
}

#[test]
fn tshark_reads_the_frames_that_crossed_from_a_file_and_from_a_pipe() -> Result<()> {
    on(Io::AfXdp, &["tshark"], |net| {
        let pair = Pair::new(net)?;
        let Pair { a, pe1, link, b, .. } = &pair;
        pair.start("", "")?;
        let file = net.directory().join("core.pcapng");
        let to_file = arm(pe1, &format!("capture pe2 --count 2 -w {}", file.display()))?;
        let mut pipeline = Command::new("sh");
        let script = r#""$0" capture a --socket "$1" | tshark -l -r - -c 2 -T fields -e eth.src"#;
        pipeline.args(["-c", script, SOFTPE]).arg(pe1.socket_path());
        let mut to_pipe = start(pe1, pipeline)?;
        to_pipe.wait_for_log("armed: ")?;

        let before = now()?;
        a.tap.send(&a.frame(b.mac).note("out").padded(1514))?;
        b.tap.expect("out")?;
        b.send(a.mac, "back")?;
        assert_line(&finish(to_file)?, &["captured 2 frames, 0 lost"]);
        let during = before - 0.001..now()?;
        assert_eq!(fs::metadata(&file)?.permissions().mode() & 0o777, 0o600);

        let fields = "frame.time_epoch frame.interface_name frame.packet_flags_direction data.data";
        let file = file.to_string_lossy();
        let mut arguments = vec!["-r", &file, "--disable-protocol", "mpls", "-T", "fields"];
        arguments.extend(fields.split(' ').flat_map(|field| ["-e", field]));
        let read = output(&pe1.node, "tshark", &arguments)?;
        let crossed = [(2, link.forth.expect("out")?), (1, link.back.expect("back")?)];
        assert_eq!(read.lines().count(), 2, "{read}");
        for (line, (direction, frame)) in read.lines().zip(crossed) {
            let (time, rest) = line.split_once('\t').unwrap_or_default();
            assert!(during.contains(&time.parse()?), "{time} is not in {during:?}");
            assert_eq!(rest, format!("pe2\t{direction:#010x}\t{}", &format!("{frame:?}")[28..]));
        }

        // tshark has its frames while the capture goes on, which ends once its reader has.
        to_pipe.wait_for_log(&format!("{}\n{}\n", a.mac, b.mac))?;
        wait_until("the capture to end", || {
            a.send(b.mac, "more")?;
            Ok(to_pipe.check_running().is_err())
        })?;
        assert!(!finish(to_pipe)?.contains("error"));
        Ok(())
    })
}

#[test]
fn a_reader_that_stalls_costs_the_capture_frames_and_the_customer_none() -> Result<()> {
    const BURST: u64 = 200;
    const SENT: u64 = 30 * BURST;
    on_xdp(|net| {
        let Switch { pe, hosts: [a, b, _] } = &Switch::new(net, "")?;
        let file = net.directory().join("a.pcapng");
        let mut capture = arm(pe, &format!("capture a -w {}", file.display()))?;
        capture.signal(Signal::SIGSTOP)?;
        let (frame, receiver) =
            (a.frame(b.mac).note("bulk").padded(500), b.node.interface("eth0")?);
        for sent in (BURST..=SENT).step_by(BURST as usize) {
            (0..BURST).try_for_each(|_| a.tap.send(&frame))?;
            wait_until("the burst to arrive", || Ok(receiver.received()? == sent))?;
        }
        pe.wait_row("ports", json!({ "interface": "a", "rx-frames": SENT, "drops": 0 }))?;

        capture.signal(Signal::SIGCONT)?;
        wait_until("the queue to be written", || Ok(fs::metadata(&file)?.len() > 4096 * 500))?;
        capture.signal(Signal::SIGINT)?;
        let said = finish(capture)?;
        let numbers = Vec::from_iter(said.split(' ').filter_map(|word| word.parse::<u64>().ok()));
        assert!(matches!(numbers[..], [kept, lost] if lost > 0 && kept + lost <= SENT), "{said}");
        Ok(())
    })
}

#[test]
fn a_capture_that_cannot_be_made_says_why_and_spoils_no_file() -> Result<()> {
    on(Io::AfXdp, &["script"], |net| {
        let Switch { pe, hosts: _hosts } = &Switch::new(net, "")?;
        let file = net.directory().join("earlier.pcapng");
        fs::write(&file, "kept")?;
        let mistyped = complaint(client(pe, "capture z -w").arg(&file))?;
        assert_line(&mistyped, &[r#"no port "z""#]);
        assert_eq!(fs::read(&file)?, b"kept");
        assert_line(&complaint(&mut client(pe, "capture a -w /dev/full"))?, &["No space left"]);

        let mut terminal = on_terminal(pe, "capture a")?;
        assert_eq!(terminal.wait()?.code(), Some(1));
        assert_line(&terminal.log()?, &["not for a terminal", "-w FILE"]);
        Ok(())
    })
}
