//! From a file to text, whatever editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use super::diagnostics::{Diagnostics, Problem, Severity, Span};

pub const MAX_BYTES: usize = 64 << 20;

pub struct Source {
    pub name: String,
    pub text: String,
}

/// Reads no more than it takes to tell that a file is too large.
pub fn read(path: &Path) -> Result<Vec<u8>, Diagnostics> {
    let name = path.to_string_lossy();
    let unreadable = |error: io::Error| {
        let cure = match error.kind() {
            io::ErrorKind::PermissionDenied => "run as a user who may read it",
            _ => "give the path of a configuration file",
        };
        refuse(&name, format!("cannot read the file: {error}"), cure)
    };
    // Asked before opening, which for some devices blocks or has effects.
    let metadata = path.metadata().map_err(unreadable)?;
    if !metadata.is_file() && !std::os::unix::fs::FileTypeExt::is_fifo(&metadata.file_type()) {
        let kind = if metadata.is_dir() { "directory" } else { "device or socket" };
        let cause = format!("this is a {kind}, not a file");
        return Err(refuse(&name, cause, "give the path of a configuration file"));
    }
    check_size(&name, metadata.len())?;
    let mut bytes = Vec::with_capacity(metadata.len() as usize);
    let file = File::open(path).map_err(unreadable)?;
    file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

/// Decodes UTF-8, or UTF-16 in either byte order, with or without a byte-order mark.
pub fn decode(name: &str, bytes: &[u8]) -> Result<Arc<Source>, Diagnostics> {
    check_size(name, bytes.len() as u64)?;
    let (encoding, (mut text, whole)) = match bytes {
        [0xff, 0xfe, rest @ ..] | rest @ [1..=255, 0, ..] => {
            ("UTF-16", utf16(rest, u16::from_le_bytes))
        }
        [0xfe, 0xff, rest @ ..] | rest @ [0, 1..=255, ..] => {
            ("UTF-16", utf16(rest, u16::from_be_bytes))
        }
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => ("UTF-8", utf8(rest)),
    };
    if !whole {
        text.push(char::REPLACEMENT_CHARACTER);
    }
    // TOML has no use for NUL, and text in a wider encoding is full of it.
    let stray = text.find('\0').or(text.char_indices().last().filter(|_| !whole).map(|c| c.0));
    let source = Arc::new(Source { name: name.into(), text });
    let Some(start) = stray else { return Ok(source) };
    let cause = format!("the file is not {encoding} text");
    let problem = Problem::new(Some(Span { start, end: start }), cause, "save it as UTF-8");
    Err(Diagnostics::one(Severity::Error, &source, problem))
}

/// The text up to the first fault, and whether that is all of it.
fn utf8(bytes: &[u8]) -> (String, bool) {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    (valid.into(), valid.len() == bytes.len())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let units = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]));
    let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let whole = text.encode_utf16().count() * 2 == bytes.len();
    (text, whole)
}

fn check_size(name: &str, len: u64) -> Result<(), Diagnostics> {
    if len <= MAX_BYTES as u64 {
        return Ok(());
    }
    let cause = format!("the file is larger than {} MiB", MAX_BYTES >> 20);
    Err(refuse(name, cause, "check that this is the right file, or make it smaller"))
}

fn refuse(name: &str, cause: String, cure: &str) -> Diagnostics {
    let source = Arc::new(Source { name: name.into(), text: String::new() });
    Diagnostics::one(Severity::Error, &source, Problem::new(None, cause, cure))
}
