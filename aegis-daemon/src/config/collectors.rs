//! The `[[collector]]` sections.

use aegis_feed::Description;
use serde::Deserialize;
use toml::Spanned;

use super::file::{Mistake, mistake};

pub const SECTION: &str = "collector";

#[derive(Deserialize)]
struct Sections {
    #[serde(default)]
    collector: Vec<Spanned<Description>>,
}

pub fn parse(text: &str) -> Result<Vec<Description>, Mistake> {
    let sections: Sections = toml::from_str(text).or_else(|error| {
        let cause: String = error.message().trim_end().chars().take(200).collect();
        let cure = "each `[[collector]]` needs `name`, `program` and `buffer`, and the keys that \
                    are not a collector's go above the first";
        mistake(
            error.span().map_or(0, |span| span.start),
            format!("{cause}; {cure}"),
        )
    })?;
    let checked = |section: Spanned<Description>| match section.get_ref().validate() {
        Ok(()) => Ok(section.into_inner()),
        Err(rule) => mistake(section.span().start, format!("in this collector, {rule}")),
    };
    sections.collector.into_iter().map(checked).collect()
}
