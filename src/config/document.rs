//! From a file's bytes, as any editor saves them, to a YAML tree.

use serde::Deserialize;
use serde_yaml::Value;

pub fn parse(bytes: &[u8]) -> Result<Value, String> {
    let text = decode(bytes);
    // YAML takes these for part of a key, so they would not even be a syntax error.
    let is_spaced_oddly =
        |line: &str| line.split('#').next().is_some_and(|code| code.contains('\u{a0}'));
    if let Some(index) = text.lines().position(is_spaced_oddly) {
        return Err(format!("line {} has a no-break space; use plain spaces", index + 1));
    }
    let mut found = Value::Null;
    for document in serde_yaml::Deserializer::from_str(&text) {
        let document = Value::deserialize(document).map_err(|error| explain(&error, &text))?;
        if document.is_null() {
            continue;
        }
        if !found.is_null() {
            return Err("the file holds two YAML documents; remove the `---` between them".into());
        }
        found = document;
    }
    merge(&mut found).map_err(|error| format!("{error}; `<<` takes an alias of a section"))?;
    Ok(found)
}

/// Reads UTF-8 and UTF-16. Any other byte becomes U+FFFD: harmless in a comment, and refused
/// by the reader in a value.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\u{1a}']).to_owned()
}

/// `apply_merge` resolves one level of `<<` a call, and anchors may build on anchors.
fn merge(document: &mut Value) -> serde_yaml::Result<()> {
    loop {
        let before = document.clone();
        document.apply_merge()?;
        if !has_merge_key(document) || *document == before {
            return Ok(());
        }
    }
}

fn has_merge_key(value: &Value) -> bool {
    match value {
        Value::Mapping(map) => map.contains_key("<<") || map.values().any(has_merge_key),
        Value::Sequence(items) => items.iter().any(has_merge_key),
        _ => false,
    }
}

fn explain(error: &serde_yaml::Error, text: &str) -> String {
    let message = error.to_string();
    if message.contains("duplicate entry") {
        return format!("{message}; keep one of the two");
    }
    if message.contains("invalid value") {
        let line = error.location().map_or(0, |at| at.line());
        return format!("the value in line {line} does not fit its !! tag; remove the tag");
    }
    for (index, line) in text.lines().enumerate() {
        let content = line.trim_start();
        let indent = &line[..line.len() - content.len()];
        if indent.contains('\t') {
            return format!("line {} is indented with a tab; use spaces", index + 1);
        }
        if content.starts_with("```") {
            return format!("line {} is a Markdown fence; remove it", index + 1);
        }
    }
    let line = error.location().and_then(|at| text.lines().nth(at.line().checked_sub(1)?));
    let fix = match line.unwrap_or_default() {
        line if line.contains("[::") => "put an IPv6 address in quotes, as in \"[::]:443\"",
        line if line.contains("${") => "put a value with ${...} in quotes",
        line if line.contains('*') => "put a value that starts with * in quotes",
        _ => "check the indentation, colons and quotes there",
    };
    format!("{message}; {fix}")
}
