//! A first pass over a file, which expands nothing. It refuses what would hurt to expand, and
//! keeps what the YAML tree loses: lines, and how values were spelt.
//!
//! An alias shares its anchor's `Outline`, so the pass takes memory in proportion to the file.
//! Each outline adds up how large its value would be if expanded, and the pass stops as soon as
//! one is over a limit.

use std::{collections::HashMap, rc::Rc};

use libyaml_safer::{Event, EventData, Parser};

use super::{mistake::Mistake, unknown_key};

const MAX_DEPTH: usize = 64;
const MAX_VALUES: usize = 1_000_000;
const MAX_TEXT: usize = 16 * 1024 * 1024;

/// One value: a scalar, a section or a list.
#[derive(Default)]
pub struct Outline {
    /// A scalar as it was typed; empty for a section or a list.
    pub spelling: String,
    entries: HashMap<String, Located>,
    items: Vec<Located>,
    expanded: Size,
}

/// A value and its line. For an entry of a section, that is the line of the key.
pub struct Located {
    pub line: usize,
    pub outline: Rc<Outline>,
}

/// How large a value is, with each alias counted as a copy of its anchor.
#[derive(Default)]
struct Size {
    depth: usize,
    values: usize,
    text: usize,
}

struct Pass<'a> {
    parser: Parser<&'a [u8]>,
    /// The value of each anchor; `None` until that value has ended.
    anchors: HashMap<String, Option<Rc<Outline>>>,
    /// The largest document so far. A file may have empty ones around the one that counts.
    largest: Rc<Outline>,
}

/// Why the pass ended early.
enum Stop {
    Refused(Mistake),
    /// The real parser stops at the same place, and says why.
    Syntax,
}

/// Where a value stands, which decides the advice for a duplicate key in it.
#[derive(Clone, Copy)]
enum Nesting {
    /// It is, or should be, an item of a list.
    InList,
    Elsewhere,
}

impl Outline {
    /// The outline of the document in `text` that has content.
    pub fn of(text: &str) -> Result<Rc<Self>, Mistake> {
        let text = adapt_for_parser(text);
        let mut pass =
            Pass { parser: Parser::new(), anchors: HashMap::new(), largest: Rc::default() };
        pass.parser.set_input(text.as_bytes());
        match pass.documents() {
            Ok(()) | Err(Stop::Syntax) => Ok(pass.largest),
            Err(Stop::Refused(mistake)) => Err(mistake),
        }
    }

    /// The entry at `key`, in this section or in one that it merges with `<<`.
    pub fn entry(&self, key: &str) -> Option<&Located> {
        if let Some(own) = self.entries.get(key) {
            return Some(own);
        }
        // `<<` takes a list of sections, or a single one.
        let merged = &self.entries.get("<<")?.outline;
        let in_list = merged.items.iter().find_map(|section| section.outline.entry(key));
        in_list.or_else(|| merged.entry(key))
    }

    pub fn item(&self, index: usize) -> Option<&Located> {
        self.items.get(index)
    }
}

impl Size {
    /// Counts `child` in, and refuses at `line` if the sum is over a limit.
    fn add(&mut self, child: &Outline, line: usize) -> Result<(), Stop> {
        self.depth = self.depth.max(child.expanded.depth + 1);
        self.values += child.expanded.values;
        self.text += child.expanded.text;
        if self.values > MAX_VALUES || self.text > MAX_TEXT {
            return Err(too_large(line));
        }
        if self.depth > MAX_DEPTH {
            return Err(too_deep(line));
        }
        Ok(())
    }
}

impl Pass<'_> {
    fn documents(&mut self) -> Result<(), Stop> {
        let mut total = Size::default();
        loop {
            match self.next()?.data {
                EventData::StreamEnd => return Ok(()),
                EventData::DocumentStart { .. } => {}
                _ => continue,
            }
            let first = self.next()?;
            let document = self.value(first, 0, Nesting::Elsewhere)?;
            total.add(&document.outline, document.line)?;
            if document.outline.expanded.values > self.largest.expanded.values {
                self.largest = document.outline;
            }
        }
    }

    /// Reads the whole value that starts with `event`.
    fn value(&mut self, event: Event, depth: usize, nesting: Nesting) -> Result<Located, Stop> {
        let line = event.start_mark.line as usize + 1;
        if depth > MAX_DEPTH {
            return Err(too_deep(line));
        }
        let anchor = match &event.data {
            EventData::Alias { anchor } => return self.alias(anchor, line),
            EventData::Scalar { anchor, .. }
            | EventData::SequenceStart { anchor, .. }
            | EventData::MappingStart { anchor, .. } => anchor.clone(),
            _ => return Err(Stop::Syntax),
        };
        if let Some(anchor) = &anchor {
            self.anchors.insert(anchor.clone(), None);
        }

        let mut outline = Outline::default();
        outline.expanded.values = 1;
        match event.data {
            EventData::Scalar { value, .. } => {
                outline.expanded.text = value.len();
                outline.spelling = value;
            }
            EventData::SequenceStart { .. } => self.items(&mut outline, depth + 1)?,
            _ => self.entries(&mut outline, depth + 1, nesting)?,
        }

        let outline = Rc::new(outline);
        if let Some(anchor) = anchor {
            self.anchors.insert(anchor, Some(outline.clone()));
        }
        Ok(Located { line, outline })
    }

    fn alias(&self, anchor: &str, line: usize) -> Result<Located, Stop> {
        match self.anchors.get(anchor) {
            Some(Some(outline)) => Ok(Located { line, outline: outline.clone() }),
            // The alias is inside its own anchor, and so would nest without end.
            Some(None) => Err(too_deep(line)),
            None => Err(Stop::Syntax),
        }
    }

    fn items(&mut self, list: &mut Outline, depth: usize) -> Result<(), Stop> {
        loop {
            let event = self.next()?;
            if event.data == EventData::SequenceEnd {
                return Ok(());
            }
            let item = self.value(event, depth, Nesting::InList)?;
            list.expanded.add(&item.outline, item.line)?;
            list.items.push(item);
        }
    }

    fn entries(
        &mut self,
        section: &mut Outline,
        depth: usize,
        nesting: Nesting,
    ) -> Result<(), Stop> {
        loop {
            let event = self.next()?;
            if event.data == EventData::MappingEnd {
                return Ok(());
            }
            let key = self.value(event, depth, Nesting::Elsewhere)?;
            section.expanded.add(&key.outline, key.line)?;

            let name = key.outline.spelling.as_str();
            let value_place = match name {
                "routes" | "listen" => Nesting::InList,
                _ => Nesting::Elsewhere,
            };
            let event = self.next()?;
            let value = self.value(event, depth, value_place)?;
            section.expanded.add(&value.outline, key.line)?;

            let entry = Located { line: key.line, outline: value.outline };
            if let Some(first) = section.entries.insert(name.into(), entry) {
                return Err(duplicate(&key, first.line, nesting));
            }
        }
    }

    fn next(&mut self) -> Result<Event, Stop> {
        self.parser.parse().map_err(|_| Stop::Syntax)
    }
}

/// This parser cannot take a comma directly after a tag, or a file that ends within a line.
fn adapt_for_parser(text: &str) -> String {
    let mut adapted = String::new();
    for line in text.split_inclusive('\n') {
        if line.contains('!') {
            adapted.push_str(&line.replace(',', " ,"));
        } else {
            adapted.push_str(line);
        }
    }
    adapted.push('\n');
    adapted
}

fn duplicate(key: &Located, first_line: usize, nesting: Nesting) -> Stop {
    let fix = match nesting {
        Nesting::InList => "if a new route or listener starts here, put `- ` before its first key",
        Nesting::Elsewhere => "keep one of the two",
    };
    let message = format!("duplicate entry, first in line {first_line}; {fix}");
    let shown = unknown_key::shown_if_nearly_ours(&key.outline.spelling);
    Stop::Refused(Mistake { key: shown.into(), ..Mistake::at(Some(key.line), message) })
}

fn too_large(line: usize) -> Stop {
    let message = "with its aliases expanded, the file has over a million values or 16 MiB of \
                   text; use fewer aliases";
    Stop::Refused(Mistake::at(Some(line), message))
}

fn too_deep(line: usize) -> Stop {
    let message = "values are nested more than 64 deep; check the brackets and aliases";
    Stop::Refused(Mistake::at(Some(line), message))
}
