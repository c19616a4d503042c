//! Reads the file, and says where in it a mistake is.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use aegis_feed::text::printable;
use toml::{Spanned, Value};

use super::keys::{self, Checked, Keys};
use super::{Config, MAX_BYTES, collectors};

/// A config that cannot be used: the file, the line if there is one, the cause and the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A mistake at an offset in the text.
pub struct Mistake {
    offset: usize,
    message: String,
}

pub fn mistake<T>(offset: usize, message: String) -> Result<T, Mistake> {
    Err(Mistake { offset, message })
}

pub fn read(path: &Path) -> Result<Config, Error> {
    let name = path.to_string_lossy();
    let whole_file = |message: String| Error(printable(&format!("{name}: {message}")));
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| whole_file(format!("cannot read the config: {error}")))?;
    if bytes.len() as u64 > MAX_BYTES {
        let limit = MAX_BYTES / 1024;
        return Err(whole_file(format!(
            "a config may be at most {limit} KiB; check that this is the right file"
        )));
    }
    parse(&name, &bytes)
}

pub fn parse(name: &str, bytes: &[u8]) -> Result<Config, Error> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let config = match std::str::from_utf8(bytes) {
        Ok(text) if !text.contains('\0') => parse_text(text),
        other => mistake(
            other.map_or_else(|error| error.valid_up_to(), |_| 0),
            "this is not UTF-8 text; save the file as UTF-8".into(),
        ),
    };
    config.map_err(|Mistake { offset, message }| {
        let before = bytes.iter().take(offset);
        let line = 1 + before.filter(|&&byte| byte == b'\n').count();
        Error(printable(&format!("{name}:{line}: {message}")))
    })
}

fn parse_text(text: &str) -> Result<Config, Mistake> {
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).or_else(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let cause = error.message().trim_end();
        let cure = "write each key once, as `key = value`, with text and times in quotes: \
                    stall_timeout = \"2s\"";
        mistake(offset, format!("{cause}; {cure}"))
    })?;
    let unknown = table
        .iter()
        .filter(|(key, _)| key.get_ref() != collectors::SECTION)
        .filter(|(key, _)| !keys::names().contains(&key.get_ref().as_str()));
    if let Some((key, value)) = unknown.min_by_key(|(key, _)| key.span().start) {
        return mistake(key.span().start, unknown_key(key.get_ref(), value));
    }

    let collectors = collectors::parse(text)?;
    let keys: Keys = toml::from_str(text).or_else(|error| {
        // The value at fault is that of the last key before it.
        let offset = error.span().map_or(0, |span| span.start);
        let before = table.iter().filter(|(key, _)| key.span().start <= offset);
        let Some((key, value)) = before.max_by_key(|(key, _)| key.span().start) else {
            return mistake(offset, error.message().into());
        };
        let (found, wanted) = (shortened(&value.to_string()), error.message());
        mistake(
            key.span().start,
            format!("`{key}` cannot be {found}; write {wanted}"),
        )
    })?;
    let queues = keys.queues;
    let config = Config {
        collectors,
        ..keys.into()
    };
    if let Some(Checked(count)) = queues.filter(|count| count.0 != config.waits.len()) {
        let (listed, key) = (config.waits.len(), table.get_key_value("queues"));
        let message =
            format!("`queues` is {count}, but `waits` lists {listed}; remove one of them");
        return mistake(key.map_or(0, |(key, _)| key.span().start), message);
    }
    Ok(config)
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.into(),
    }
}

fn unknown_key(key: &str, value: &Value) -> String {
    let key = shortened(key);
    if strsim::jaro_winkler(&key.to_lowercase(), collectors::SECTION) > 0.9 {
        return format!("there is no `{key}`; start each collector with `[[collector]]`");
    }
    if value.is_table() {
        return format!(
            "there is no section `{key}`; remove it, and put each key at the top level"
        );
    }
    let names = keys::names().iter().copied();
    let likeness = |name: &str| strsim::jaro_winkler(&key.to_lowercase(), name);
    let nearest = names
        .clone()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|name| likeness(name) > 0.8) {
        Some(name) => format!("there is no key `{key}`; did you mean `{name}`?"),
        None => {
            let names: Vec<_> = names.collect();
            format!("there is no key `{key}`; use one of {}", names.join(", "))
        }
    }
}
