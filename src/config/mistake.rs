//! What is wrong with a config, and where.

use std::fmt;

/// One thing that is wrong or doubtful, as the operator is told it.
#[derive(Default)]
pub struct Mistake {
    /// The file or the flag.
    pub source: String,
    pub line: Option<usize>,
    /// The key path, such as `routes[0].gateway`; empty if no key is at fault.
    pub key: String,
    pub message: String,
}

/// Everything that is wrong with a config.
pub struct Mistakes(pub Vec<Mistake>);

/// What a reader says of a value. Most are plain text that ends in its own fix.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Message {
    text: String,
    /// The fix that follows `text`, where it depends on whether there is a config file.
    fix: Option<Fix>,
}

/// What to do about a problem, for each of the two ways to configure the relay.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fix {
    pub in_file: &'static str,
    pub with_flags: &'static str,
}

impl Message {
    pub fn with_fix(problem: impl Into<String>, fix: Fix) -> Self {
        Self { text: problem.into(), fix: Some(fix) }
    }

    /// The words for someone who wrote a config file.
    pub fn for_file(self) -> String {
        match self.fix {
            Some(fix) => format!("{}; {}", self.text, fix.in_file),
            None => self.text,
        }
    }

    /// The words for someone who gave flags.
    pub fn for_flags(self) -> String {
        match self.fix {
            Some(fix) => format!("{}; {}", self.text, fix.with_flags),
            None => self.text,
        }
    }
}

impl<T: fmt::Display> From<T> for Message {
    fn from(problem: T) -> Self {
        Self { text: problem.to_string(), fix: None }
    }
}

impl Mistake {
    pub fn at(line: Option<usize>, message: impl Into<String>) -> Self {
        Self { line, message: message.into(), ..Self::default() }
    }
}

impl Mistakes {
    pub fn in_flag(flag: &str, message: impl Into<String>) -> Self {
        Self(vec![Mistake { source: flag.into(), ..Mistake::at(None, message) }])
    }

    pub fn lines(&self) -> Vec<String> {
        self.0.iter().map(Mistake::to_string).collect()
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.source.is_empty() {
            write!(formatter, "{}: ", self.source)?;
        }
        if let Some(line) = self.line {
            write!(formatter, "line {line}: ")?;
        }
        if !self.key.is_empty() {
            write!(formatter, "{}: ", self.key)?;
        }
        formatter.write_str(&self.message)
    }
}
