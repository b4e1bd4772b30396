//! Reading and changing one entry of a mint's info, and leaving the rest as the mint wrote it.

use std::collections::BTreeMap;

use serde_json::{
    Value,
    value::{RawValue, to_raw_value},
};

use crate::destination::Parameter;

/// A wallet that sends this wants the mint's signature over a fresh info, which nobody may edit.
pub const CHALLENGE: Parameter = Parameter { name: "challenge" };

/// The members of a JSON object. Their values stay unread, so that nothing odd in them matters.
type Members = BTreeMap<String, Box<RawValue>>;

#[derive(Clone)]
pub struct MintInfo {
    members: Members,
    nuts: Members,
}

impl MintInfo {
    /// Nothing if `body` is not a mint's info.
    pub fn read(body: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(body);
        let mut members: Members =
            serde_json::from_str(text.trim_start_matches('\u{feff}')).ok()?;
        let nuts = serde_json::from_str(members.remove("nuts")?.get()).ok()?;
        Some(Self { members, nuts })
    }

    pub fn is_signed(&self) -> bool {
        self.members.get("signature").is_some_and(|signature| signature.get() != "null")
    }

    /// The entry of `nut`, or null if it has none.
    pub fn entry(&self, nut: &str) -> Value {
        let entry = self.nuts.get(nut).and_then(|entry| serde_json::from_str(entry.get()).ok());
        entry.unwrap_or_default()
    }

    pub fn set_entry(&mut self, nut: &str, entry: &Value) {
        self.nuts.insert(nut.into(), to_raw_value(entry).unwrap_or_default());
    }

    pub fn remove_entry(&mut self, nut: &str) {
        self.nuts.remove(nut);
    }

    pub fn into_json(mut self) -> Vec<u8> {
        // Writing JSON to memory cannot fail.
        self.members.insert("nuts".into(), to_raw_value(&self.nuts).unwrap_or_default());
        serde_json::to_vec(&self.members).unwrap_or_default()
    }
}
