//! What tshark cannot vouch for. The rest is tested against it, in tests/decode.

mod faults;
mod figures;
mod packing;

use super::*;

const PE1: [u8; 4] = [198, 51, 100, 1];

/// Octets in hex. `<` and `>` stand around a field that has a length of two octets before it.
fn octets(text: &str) -> Vec<u8> {
    let mut fields = vec![Vec::new()];
    for word in text.replace('<', " < ").replace('>', " > ").split_whitespace() {
        let bytes = match word {
            "<" => {
                fields.push(Vec::new());
                continue;
            }
            ">" => {
                let field = fields.pop().unwrap();
                [(field.len() as u16).to_be_bytes().to_vec(), field].concat()
            }
            digits => hex::decode(digits).unwrap(),
        };
        fields.last_mut().unwrap().extend(bytes);
    }
    assert_eq!(fields.len(), 1);
    fields.remove(0)
}

/// A PDU from PE1 with these messages.
fn pdu(messages: &str) -> Vec<u8> {
    octets(&format!("0001 <c6336401 0000 {messages}>"))
}

fn decode(message: &str) -> Result<Received, Error> {
    Pdu::decode(&pdu(message)).unwrap().messages.remove(0)
}

fn writer() -> PduWriter {
    PduWriter::new(LdpId::platform(PE1.into()))
}

fn encode(message: &Message) -> Vec<u8> {
    let mut writer = writer();
    writer.push(message).unwrap();
    writer.take()
}

/// The messages of a stream that has no fault and no PDU over `max`.
fn read_all(stream: &[u8], max: u16) -> Vec<Message> {
    let mut reader = PduReader::default();
    reader.set_max_pdu_length(max.into());
    let mut messages = Vec::new();
    for chunk in stream.chunks(7) {
        reader.push(chunk);
        while let Some(pdu) = reader.next_pdu().unwrap() {
            messages.extend(pdu.messages.into_iter().map(|received| received.unwrap().message));
        }
    }
    messages
}
