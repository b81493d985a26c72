//! The control socket as docs/control-socket.md describes it, spoken without softpe's client.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;

use anyhow::Result;
use serde_json::{Value, json};
use softpe_lab::{PATIENCE, Router, Signal};

use crate::operator::{assert_line, client, complaint};
use crate::support::{Pair, on_xdp, softpe_as_nobody};
use crate::trace::start_with_tree;

const MANUAL: &str = include_str!("../../docs/control-socket.md");

struct Connection(BufReader<UnixStream>);

impl Connection {
    fn to(pe: &Router) -> Result<Self> {
        let stream = UnixStream::connect(pe.socket_path())?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    fn ask(&mut self, request: impl AsRef<[u8]>) -> Result<Value> {
        self.0.get_mut().write_all(&[request.as_ref(), b"\n"].concat())?;
        self.next()
    }

    fn next(&mut self) -> Result<Value> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }
}

#[test]
fn only_the_owner_and_the_group_may_connect() -> Result<()> {
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        pe.start("")?;
        let socket = fs::metadata(pe.socket_path())?;
        assert_eq!(socket.mode() & 0o777, 0o660);
        let mut status = softpe_as_nobody(net)?;
        status.args(["show", "status", "--socket"]).arg(pe.socket_path());
        assert_line(&complaint(&mut status)?, &["no permission", "its owner and its group"]);
        assert!(status.gid(socket.gid()).output()?.status.success());

        pe.stop(Signal::SIGTERM)?;
        assert!(!pe.socket_path().exists());
        let absent = complaint(&mut client(&pe, "show status"))?;
        assert_line(&absent, &["no softpe is running on", "pe.sock", "--socket"]);

        let unnamed = complaint(client(&pe, "clear mac").env("SOFTPE_SOCKET", ""))?;
        assert_line(&unnamed, &["SOFTPE_SOCKET is empty"]);
        let mut check = client(&pe, "check");
        assert!(check.arg(pe.config_path()).env("SOFTPE_SOCKET", "").output()?.status.success());
        Ok(())
    })
}

#[test]
fn a_bad_request_gets_a_code_and_idle_clients_keep_nobody_out() -> Result<()> {
    const STATUS: &str = r#"{"command":"show-status"}"#;
    on_xdp(|net| {
        let pe = net.router("pe", 1)?;
        pe.start("")?;
        let _idle = (0..100).map(|_| Connection::to(&pe)).collect::<Result<Vec<_>>>()?;
        let mut connection = Connection::to(&pe)?;
        let deep = format!(r#"{{"command":"show-pw","name":{}"#, "[".repeat(4000));
        let requests: [(&[u8], _); 8] = [
            (b"", "bad-request"),
            (b"{\"command\":\"\xff\"}", "bad-request"),
            (br#"{"command":"halt"}"#, "bad-request"),
            (br#"{"command":"clear-mac","vlps":"blue"}"#, "bad-request"),
            (br#"{"command":"show-mac","limit":100001}"#, "bad-request"),
            (deep.as_bytes(), "bad-request"),
            (br#"{"command":"clear-mac","vpls":"red"}"#, "not-found"),
            (br#"{"command":"capture","port":"\n"}"#, "not-found"),
        ];
        for (request, code) in requests {
            assert_eq!(
                connection.ask(request)?["error"]["code"],
                code,
                "{}",
                request.escape_ascii()
            );
        }

        let longest = connection.ask(format!("{STATUS:4095}"))?;
        assert_eq!(longest["result"]["router-id"], json!(pe.id));
        let refusal = connection.ask(format!("{STATUS:4096}"))?;
        assert_line(&refusal.to_string(), &["bad-request", "at most 4096 bytes"]);
        assert!(connection.next().is_err(), "the connection is still open");
        Ok(())
    })
}

pub fn assert_documented(value: &Value) {
    for (key, inner) in value.as_object().into_iter().flatten() {
        let spellings = [format!("`{key}`"), format!("\"{key}\"")];
        assert!(spellings.iter().any(|key| MANUAL.contains(key)), "{key} is not in the manual");
        assert_documented(inner);
    }
    value.as_array().into_iter().flatten().for_each(assert_documented);
}

#[test]
fn one_connection_carries_every_command_and_the_manual_has_every_field() -> Result<()> {
    on_xdp(|net| {
        let pair = Pair::new(net)?;
        let Pair { a, pe1, pe2, .. } = &pair;
        start_with_tree(&pair)?;
        for pe in [pe1, pe2] {
            let mut connection = Connection::to(pe)?;
            let port = if pe.id == pe1.id { "a" } else { "b" };
            let capture = json!({ "command": "capture", "port": port, "count": 1 });
            for tap in [json!({ "command": "trace", "count": 1 }), capture] {
                assert_eq!(connection.ask(tap.to_string())?, json!({ "result": {} }));
                a.broadcast("seen")?;
                let frame = connection.next()?;
                assert!(frame["frame"]["time-us"].is_u64(), "{frame}");
                assert_documented(&frame);
                assert_eq!(connection.next()?, json!({ "end": {} }));
            }

            // All are sent before the first is answered.
            let commands = "show-status show-ports show-vpls show-pw show-tree show-labels \
                            show-drops show-mac clear-mac clear-counters reload";
            for command in commands.split(' ') {
                writeln!(connection.0.get_mut(), "{}", json!({ "command": command }))?;
            }
            connection.0.get_ref().shutdown(Shutdown::Write)?;
            for command in commands.split(' ') {
                let reply = connection.next()?;
                assert!(!reply["result"].is_null(), "{command}: {reply}");
                assert_documented(&reply);
            }
        }
        Ok(())
    })
}
