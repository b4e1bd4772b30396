//! Loading a config, from a file or from flags.

use std::path::Path;

use serde_yaml::Value;
use tracing::level_filters::LevelFilter;

use super::{
    document,
    mistake::{Mistake, Mistakes},
    node::Node,
    outline::Outline,
    reader::{Note, Occasion, Reader, Sources},
    settings::{Config, LogFormat},
    top_level,
};

/// Settings that can be served, with what the operator should know of them.
pub struct Loaded {
    pub config: Config,
    pub warnings: Vec<String>,
}

/// The two settings that flags may change in a file.
#[derive(Clone, Copy)]
pub struct LogOverrides {
    level: Option<LevelFilter>,
    format: Option<LogFormat>,
}

/// Loads a config file. Also gives the files that were read, even when they were wrong, to be
/// watched for changes.
pub fn load_file(path: &Path) -> (Result<Loaded, Mistakes>, Sources) {
    load_with_sources(path, Occasion::Start)
}

/// Like [`load_file`], but a listener's expired certificate is only a warning.
pub fn reload_file(path: &Path) -> (Result<Loaded, Mistakes>, Sources) {
    load_with_sources(path, Occasion::Reload)
}

/// Loads settings made from command-line flags. `flag_for` names the flag behind a key path.
pub fn load_flags(
    document: &serde_json::Value,
    flag_for: impl Fn(&str) -> String,
) -> Result<Loaded, Mistakes> {
    let document =
        serde_yaml::to_value(document).map_err(|error| Mistakes::in_flag("", error.to_string()))?;
    let reader = Reader::new(Path::new(""), Occasion::Start);
    read_settings(&reader, &document, None, |note| Mistake {
        source: flag_for(&note.key),
        ..Mistake::at(None, note.message.for_flags())
    })
}

impl LogOverrides {
    pub fn parse(
        level: Option<&str>,
        format: Option<&str>,
        flag_for: impl Fn(&str) -> String,
    ) -> Result<Self, Mistakes> {
        let wrong = |key, why| Mistakes::in_flag(&flag_for(key), why);
        let level = level.map(top_level::log_level).transpose();
        let format = format.map(top_level::log_format).transpose();
        Ok(Self {
            level: level.map_err(|why| wrong("log.level", why))?,
            format: format.map_err(|why| wrong("log.format", why))?,
        })
    }

    pub fn apply(self, mut loaded: Loaded) -> Loaded {
        if let Some(level) = self.level {
            loaded.config.server.log_level = level;
        }
        if let Some(format) = self.format {
            loaded.config.server.log_format = format;
        }
        loaded
    }
}

fn load_with_sources(path: &Path, occasion: Occasion) -> (Result<Loaded, Mistakes>, Sources) {
    let reader = Reader::new(path.parent().unwrap_or(Path::new("")), occasion);
    let loaded = read_config_file(&reader, path);
    (loaded, reader.into_sources())
}

fn read_config_file(reader: &Reader, path: &Path) -> Result<Loaded, Mistakes> {
    let source = path.display().to_string();
    let unreadable = |mistake| Mistakes(vec![Mistake { source: source.clone(), ..mistake }]);
    let bytes =
        reader.read_file(path).map_err(|why| unreadable(Mistake::at(None, why.to_string())))?;
    let (document, outline) = document::parse(&bytes).map_err(unreadable)?;
    read_settings(reader, &document, Some(&outline), |note| Mistake {
        source: source.clone(),
        line: note.line,
        key: note.key,
        message: note.message.for_file(),
    })
}

/// Reads the whole tree. `word` makes of each note what the operator is told.
fn read_settings(
    reader: &Reader,
    document: &Value,
    outline: Option<&Outline>,
    word: impl Fn(Note) -> Mistake,
) -> Result<Loaded, Mistakes> {
    let config = top_level::read(&Node::root(reader, document, outline));
    let mistakes = reader.mistakes.take_distinct();
    if !mistakes.is_empty() {
        return Err(Mistakes(mistakes.into_iter().map(word).collect()));
    }
    let warnings = reader.warnings.take_distinct();
    let warnings = warnings.into_iter().map(|note| word(note).to_string()).collect();
    Ok(Loaded { config, warnings })
}
