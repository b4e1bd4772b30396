//! Cutting a PEM file into its blocks.
//!
//! PEM libraries look for markers at the start of a line, and pass over whatever they do not
//! recognise. So `cat` of a file with no last newline costs a certificate, and nobody is told. Here
//! a marker counts wherever it stands, and data that belongs to no block is an error.

use super::{
    encoding::{decode, is_utf16},
    pem_error::PemError,
};

const DASHES: &str = "-----";
const BEGIN: &str = "-----BEGIN ";
const MAX_LABEL: usize = 40;
/// No word of prose is as long, and no line of a block's base64 but the last is shorter.
const MIN_BASE64_LINE: usize = 60;

pub struct Block {
    /// What the markers call it, such as `CERTIFICATE`.
    pub label: String,
    /// What stands between the markers, without white space.
    pub base64: String,
    /// The line on which it begins.
    pub line: usize,
}

/// Every block of a file, in order. Text may stand between them, as OpenSSL writes it.
pub fn blocks(file: &[u8]) -> Result<Vec<Block>, PemError> {
    let text = without_comments(&decode(file));
    // Read as UTF-16, a part in any other encoding looks like a line of foreign text.
    if is_utf16(file) && !text.replace('\u{feff}', "").is_ascii() {
        return Err(PemError::MixedEncodings);
    }
    let mut rest = text.as_str();
    let mut line = 1;
    let mut blocks = Vec::new();
    while let Some((before, marked)) = rest.split_once(BEGIN) {
        refuse_stray_data(before, line)?;
        line += before.matches('\n').count();
        let Some((label, body, after)) = split_block(marked) else {
            return Err(PemError::UnendedBlock { line });
        };
        blocks.push(Block { label: label.into(), base64: body.split_whitespace().collect(), line });
        line += body.matches('\n').count();
        rest = after;
    }
    refuse_stray_data(rest, line)?;
    Ok(blocks)
}

/// Empties the lines that start with `#`, so that a block can be commented out.
fn without_comments(text: &str) -> String {
    let mut kept = String::new();
    for line in text.replace("\r\n", "\n").split(['\n', '\r']) {
        if !line.trim_start().starts_with('#') {
            kept.push_str(line);
        }
        kept.push('\n');
    }
    kept
}

/// Splits what follows `BEGIN` into the label, the body, and the text after the block.
fn split_block(marked: &str) -> Option<(&str, &str, &str)> {
    let (label, rest) = marked.split_once(DASHES)?;
    let (body, after) = rest.split_once(&format!("{DASHES}END {label}{DASHES}"))?;
    // Messages print the label, so it must not run on into a key.
    let is_label = label.len() <= MAX_LABEL && !label.contains(char::is_control);
    if !is_label || body.contains(DASHES) {
        return None;
    }
    Some((label, body, after))
}

/// Refuses text between blocks that is the rest of a block, or another kind of file.
fn refuse_stray_data(text: &str, first_line: usize) -> Result<(), PemError> {
    for (line, content) in (first_line..).zip(text.lines()) {
        // DER and UTF-16 are full of these, and no text has them.
        if content.contains(|character| character < '\t') {
            return Err(PemError::BinaryData { line });
        }
        let has_marker = content.contains("--BEGIN") || content.contains("--END");
        if has_marker || content.split_whitespace().any(starts_der) {
            return Err(PemError::StrayData { line });
        }
    }
    Ok(())
}

/// Whether `word` is the first line of a certificate or key. Each is a DER SEQUENCE, whose tag
/// becomes an `M` in base64.
fn starts_der(word: &str) -> bool {
    let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte);
    word.starts_with('M') && word.len() >= MIN_BASE64_LINE && word.bytes().all(is_base64)
}
