//! An input as a list of steps. They are parted by a mark, not by lengths, so that a mutation which
//! adds or removes bytes spoils only one. Outer lengths and checksums are filled in for that reason too.

const MARK: [u8; 3] = [0xfe, 0xed, 0xfa];
const MAX_STEPS: usize = 128;

#[derive(Clone, Copy)]
pub struct Step<'a> {
    /// Its lower bits say who sends.
    pub how: u8,
    /// If it is empty, `how` seconds pass.
    pub body: &'a [u8],
}

pub fn read(mut input: &[u8]) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    while let Some((&how, rest)) = input.split_first().filter(|_| steps.len() < MAX_STEPS) {
        let end = rest.windows(MARK.len()).position(|it| it == MARK).unwrap_or(rest.len());
        steps.push(Step { how, body: &rest[..end] });
        input = rest.get(end + MARK.len()..).unwrap_or_default();
    }
    steps
}

/// The whole list, and each step by itself.
pub fn samples(steps: &[(u8, Vec<u8>)]) -> Vec<Vec<u8>> {
    let mut all =
        Vec::from_iter(steps.iter().map(|(how, body)| [&[*how], &body[..], &MARK].concat()));
    all.extend((all.len() > 1).then(|| all.concat()));
    all
}

impl Step<'_> {
    /// The body goes as it is, with nothing filled in.
    pub fn is_raw(self) -> bool {
        self.how & 0xf0 == 0xf0
    }

    /// From the type and what follows it.
    pub fn bgp(self) -> Vec<u8> {
        let len = (18 + self.body.len() as u16).to_be_bytes();
        if self.is_raw() { self.body.into() } else { [&[0xff; 16][..], &len, self.body].concat() }
    }

    /// A PDU, from a message without its length.
    pub fn ldp(self, sender: [u8; 4]) -> Vec<u8> {
        let Some((kind, rest)) = self.body.split_at_checked(2).filter(|_| !self.is_raw()) else {
            return self.body.into();
        };
        let [outer, inner] = [10, 0].map(|more| (more + rest.len() as u16).to_be_bytes());
        [&[0, 1][..], &outer, &sender, &[0, 0], kind, &inner, rest].concat()
    }

    /// A checksum of zero is none (RFC 2205 section 3.1.1).
    pub fn rsvp(self) -> Vec<u8> {
        let mut message = self.body.to_vec();
        if message.len() >= 8 && !self.is_raw() {
            message[2..4].fill(0);
            message[6..8].copy_from_slice(&(self.body.len() as u16).to_be_bytes());
        }
        message
    }
}
