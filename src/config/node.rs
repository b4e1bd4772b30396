//! A place in the YAML tree, and the ways to read it.
//!
//! Reading never stops at a mistake. A method that meets one notes it, with its line and key path,
//! and returns `None`; the caller goes on with a default, so one run finds every mistake. The
//! settings are thrown away if any was noted. Messages never quote a value, since it may be a
//! secret.

use std::{fmt::Display, path::PathBuf, time::Duration};

use serde_yaml::Value;

use super::{
    keys::{self, Key},
    mistake::Message,
    outline::{Located, Outline},
    reader::{Note, Occasion, Reader},
    units, unknown_key,
    variables::{self, VariableError},
};

pub struct Node<'a> {
    reader: &'a Reader,
    /// The key path that messages show, such as `routes[0].tls`.
    path: String,
    /// What stands here; a null if the key is absent.
    value: &'a Value,
    /// The keys that may be under it, or under each of its items.
    declared: &'static [Key],
    is_blank: bool,
    /// How the value was written; `None` if it is absent or comes from flags.
    outline: Option<&'a Outline>,
    /// The line of its key or, if that is absent, of the nearest section that is there.
    line: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
enum ScalarError {
    #[error("the value is not valid UTF-8; save the file as UTF-8")]
    NotUtf8,
    #[error("the value has typographic quotes; use plain \" or none")]
    TypographicQuotes,
    #[error("expected a single value; put it in quotes if it has brackets or a !")]
    NotScalar,
    #[error(transparent)]
    Variable(#[from] VariableError),
}

/// Moving through the tree.
impl<'a> Node<'a> {
    pub fn root(reader: &'a Reader, value: &'a Value, outline: Option<&'a Outline>) -> Self {
        Node {
            reader,
            path: String::new(),
            value,
            declared: keys::TOP.keys,
            is_blank: false,
            outline,
            line: if outline.is_some() { Some(1) } else { None },
        }
    }

    /// The node at `key`, which `keys.rs` must declare for this section.
    pub fn get(&self, key: &str) -> Node<'a> {
        debug_assert!(self.declares(key), "`{key}` is read, but not declared in keys.rs");
        self.child(key, key)
    }

    /// The section at `key`, checked with [`Node::expect_keys`].
    pub fn section(&self, key: &str) -> Node<'a> {
        let section = self.get(key);
        section.expect_keys();
        section
    }

    /// Notes a mistake unless this is absent, or a section with only declared keys.
    pub fn expect_keys(&self) {
        if self.is_set() && !self.is_section() {
            let names = keys::names(self.declared);
            self.mistake(format!("expected `key: value` lines; the keys are {names}"));
            return;
        }
        for (key, node) in self.entries() {
            if !self.declares(key) {
                node.mistake(unknown_key::explain(key, self.declared));
            }
        }
    }

    /// A section's keys, each with its node. A malformed key is noted and left out.
    pub fn entries(&self) -> Vec<(&'a str, Node<'a>)> {
        let Some(section) = self.value.as_mapping() else { return Vec::new() };
        let mut entries = Vec::new();
        for key in section.keys() {
            let Some(key) = key.as_str() else {
                self.mistake("a key is not text; put it in quotes");
                continue;
            };
            let node = self.child(key, self.shown(key));
            if key.contains(':') && !(self.has_paths_for_keys() && node.is_set()) {
                node.mistake("put a space after the colon");
                continue;
            }
            entries.push((key, node));
        }
        entries
    }

    /// A list's items. A single value counts as a list of one.
    pub fn items(&self) -> Vec<Node<'a>> {
        match self.value {
            Value::Null => Vec::new(),
            Value::Sequence(items) => {
                items.iter().enumerate().map(|(index, value)| self.item(index, value)).collect()
            }
            _ => vec![Node { path: self.path.clone(), is_blank: false, ..*self }],
        }
    }

    fn item(&self, index: usize, value: &'a Value) -> Node<'a> {
        let written = self.outline.and_then(|list| list.item(index));
        self.inner(format!("{}[{index}]", self.path), value, written)
    }

    /// The node at `key`, which its path calls `shown`.
    fn child(&self, key: &str, shown: &str) -> Node<'a> {
        let path = match self.path.as_str() {
            "" => shown.to_owned(),
            parent => format!("{parent}.{shown}"),
        };
        let value = self.value.get(key);
        let written = self.outline.and_then(|section| section.entry(key));
        let section = keys::find(self.declared, key).and_then(|key| key.kind.section());
        Node {
            declared: section.map_or(&[], |section| section.keys),
            is_blank: value.is_some_and(Value::is_null),
            ..self.inner(path, value.unwrap_or(&Value::Null), written)
        }
    }

    fn inner(&self, path: String, value: &'a Value, written: Option<&'a Located>) -> Node<'a> {
        Node {
            reader: self.reader,
            path,
            value,
            declared: self.declared,
            is_blank: false,
            outline: written.map(|written| &*written.outline),
            line: written.map(|written| written.line).or(self.line),
        }
    }

    fn declares(&self, key: &str) -> bool {
        keys::find(self.declared, key).is_some()
    }

    fn has_paths_for_keys(&self) -> bool {
        self.path.ends_with(".documents")
    }

    /// What a message may print for `key`. One with no value, or in a section that is about
    /// secrets, may well be a secret itself.
    fn shown<'k>(&self, key: &'k str) -> &'k str {
        let is_near_secrets = self.path.split('.').any(|part| part == "auth" || part == "redis");
        let has_value = self.value.get(key).is_some_and(|value| !value.is_null());
        let is_plain_path = key.starts_with('/')
            && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte));
        if self.has_paths_for_keys() && is_plain_path {
            key
        } else if has_value && !is_near_secrets {
            unknown_key::shown_if_any_name(key)
        } else {
            unknown_key::shown_if_nearly_ours(key)
        }
    }
}

/// Asking what is there.
impl Node<'_> {
    /// True if the key is there with a value.
    pub fn is_set(&self) -> bool {
        !self.value.is_null()
    }

    /// True if the key is there with nothing after it.
    pub fn is_blank(&self) -> bool {
        self.is_blank
    }

    /// True if this section has `key`, with or without a value.
    pub fn has_key(&self, key: &str) -> bool {
        let node = self.get(key);
        node.is_set() || node.is_blank()
    }

    /// Like [`Node::is_set`], but false for a section with nothing under it.
    pub fn has_content(&self) -> bool {
        match self.value.as_mapping() {
            Some(section) => !section.is_empty(),
            None => self.is_set(),
        }
    }

    pub fn is_section(&self) -> bool {
        self.value.is_mapping()
    }

    pub fn is_number(&self) -> bool {
        self.value.is_number()
    }
}

/// Reading values. Each method gives `None` if the value is absent or wrong.
impl Node<'_> {
    /// A scalar with `${VAR}` filled in.
    pub fn text(&self) -> Option<String> {
        match self.value {
            Value::Null => None,
            _ => self.accept(self.scalar()),
        }
    }

    /// Like [`Node::text`], for a first look that notes no mistake.
    pub fn quiet_text(&self) -> Option<String> {
        self.scalar().ok()
    }

    /// Like [`Node::text`], but `0x1f` and `True` stay as they were typed.
    pub fn text_as_written(&self) -> Option<String> {
        match (self.value, self.outline) {
            (Value::Number(_) | Value::Bool(_), Some(outline)) => Some(outline.spelling.clone()),
            _ => self.text(),
        }
    }

    pub fn parse<T, E: Into<Message>>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        self.accept(parse(&self.text()?))
    }

    /// Parses each item of a list, and leaves out the wrong ones.
    pub fn parse_each<T, E: Into<Message>>(&self, parse: impl Fn(&str) -> Result<T, E>) -> Vec<T> {
        self.items().iter().filter_map(|item| item.parse(&parse)).collect()
    }

    /// A time above zero.
    pub fn duration(&self) -> Option<Duration> {
        if self.value.as_u64().is_some_and(|number| number >= 1000) {
            self.warn("a bare number means seconds; write a unit, like 5000ms or 5s");
        }
        self.parse(units::duration)
    }

    /// A path, which starts at the config file if it is relative.
    pub fn file_path(&self) -> Option<PathBuf> {
        self.text().map(|text| self.resolve(&text))
    }

    /// Makes a relative `path` start at the config file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        if path.starts_with("~/") {
            self.warn(
                "~ is taken as a folder's name, not as your home; write ${HOME} or a full path",
            );
        }
        self.reader.base.join(path)
    }

    /// Reads the file that this value names. An error of `parse` is printed after the file's name.
    pub fn parse_file<T, E: Display>(
        &self,
        parse: impl FnOnce(&[u8]) -> Result<T, E>,
    ) -> Option<T> {
        let path = self.not_blank().file_path()?;
        let name = path.display();
        let bytes =
            self.accept(self.reader.read_file(&path).map_err(|why| format!("{name} {why}")))?;
        self.accept(parse(&bytes).map_err(|why| format!("{name} {why}")))
    }

    /// Like [`Node::parse_file`], but does not print a path that leads nowhere: people may write
    /// the secret in place of its file's name.
    pub fn parse_secret_file<T, E: Display>(
        &self,
        parse: impl FnOnce(&[u8]) -> Result<T, E>,
    ) -> Option<T> {
        let path = self.not_blank().file_path()?;
        if !path.exists() {
            // Trying to read it puts it among the sources, so that its arrival causes a reload.
            if let Err(why) = self.reader.read_file(&path) {
                self.mistake(format!("expected the name of a file, but that {why}"));
                return None;
            }
        }
        self.parse_file(parse)
    }

    fn scalar(&self) -> Result<String, ScalarError> {
        match self.value {
            Value::Bool(flag) => Ok(flag.to_string()),
            Value::Number(number) => match number.as_f64() {
                // Helm writes large integers as 1e+06, which Rust's floats print in full.
                Some(float) if number.is_f64() => Ok(float.to_string()),
                _ => Ok(number.to_string()),
            },
            Value::String(text) if text.contains('\u{fffd}') => Err(ScalarError::NotUtf8),
            Value::String(text) if text.starts_with(['“', '”', '‘', '’']) => {
                Err(ScalarError::TypographicQuotes)
            }
            Value::String(text) => Ok(variables::expand(text.trim(), |doubt| self.warn(doubt))?),
            _ => Err(ScalarError::NotScalar),
        }
    }
}

/// Noting mistakes and warnings at this place.
impl Node<'_> {
    /// Notes a mistake if the value is absent.
    pub fn required(self, fix: &str) -> Self {
        if !self.is_set() {
            self.mistake(format!("missing; {fix}"));
        }
        self
    }

    /// Notes a mistake if the key is there with no value, where ignoring it would be unsafe.
    pub fn not_blank(&self) -> &Self {
        if self.is_blank {
            self.mistake("has no value; give it one, or remove the key");
        }
        self
    }

    /// Gives the value of `result`, or notes its error as a mistake.
    pub fn accept<T, E: Into<Message>>(&self, result: Result<T, E>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(message) => {
                self.mistake(message);
                None
            }
        }
    }

    pub fn mistake(&self, message: impl Into<Message>) {
        self.reader.mistakes.push(self.note(message));
    }

    /// A mistake at the start, but only a warning in a reload. This is for what time has done to
    /// a file, which must not hold up the other changes.
    pub fn mistake_at_start(&self, message: impl Into<Message>) {
        match self.reader.occasion {
            Occasion::Start => self.mistake(message),
            Occasion::Reload => self.warn(message),
        }
    }

    pub fn warn(&self, message: impl Into<Message>) {
        self.reader.warnings.push(self.note(message));
    }

    fn note(&self, message: impl Into<Message>) -> Note {
        Note { line: self.line, key: self.path.clone(), message: message.into() }
    }
}
