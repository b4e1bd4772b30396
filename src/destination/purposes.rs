//! The list in which a gateway names the purposes that it may be relayed to for.

use crate::config::Purpose;

pub const MEDIA_TYPE: &str = "application/x-ohttp-allowed-purposes";

/// Whether the list in `body` has one of the `wanted` purposes, under any framing that fits it.
pub fn lists_any(body: &[u8], wanted: &[Purpose]) -> bool {
    let is_wanted = |entry: &[u8]| {
        wanted.iter().any(|Purpose(name)| name.as_bytes().eq_ignore_ascii_case(entry))
    };
    let bare = entries(body).unwrap_or_default();
    let counted = counted_entries(body).unwrap_or_default();
    bare.into_iter().chain(counted).any(is_wanted)
}

/// Reads entries after two bytes that count either the entries or their bytes.
fn counted_entries(body: &[u8]) -> Option<Vec<&[u8]>> {
    let (prefix, rest) = body.split_first_chunk()?;
    let count = usize::from(u16::from_be_bytes(*prefix));
    let entries = entries(rest)?;
    if count == entries.len() || count == rest.len() { Some(entries) } else { None }
}

/// Reads entries that each follow a 1-byte length. `None` if one is empty or cut short.
fn entries(mut rest: &[u8]) -> Option<Vec<&[u8]>> {
    let mut entries = Vec::new();
    while let Some((&length, after)) = rest.split_first() {
        if length == 0 {
            return None;
        }
        let (entry, after) = after.split_at_checked(length.into())?;
        entries.push(entry);
        rest = after;
    }
    Some(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_framings_are_read_and_nothing_else() {
        let wanted = [Purpose("Cashu".into())];
        let listed: [&[u8]; 5] = [
            b"\x05CASHU",
            b"\x01a\x05cashu",
            b"\0\x01\x05Cashu",
            b"\0\x02\x01a\x05Cashu",
            b"\0\x06\x05Cashu",
        ];
        let not_listed: [&[u8]; 7] = [
            b"",
            b"Cashu",
            b"\x06Cashu",
            b"\x06Cashus",
            b"\x05Cashu\x09",
            b"\0\x03\x05Cashu",
            b"\x07a\x05Cashu",
        ];
        assert!(listed.iter().all(|body| lists_any(body, &wanted)));
        assert!(!not_listed.iter().any(|body| lists_any(body, &wanted)));
    }
}
