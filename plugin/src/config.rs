//! The plugin's `init_config`. The collector checks it against the schema that is derived here.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use schemars::JsonSchema;
use serde::Deserialize;

/// The config of the Aegis plugin. No key is needed.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Refuse to start a capture that is not protected.
    pub required: bool,
    /// If no daemon is running, start one that leaves with the last collector.
    pub start_daemon: bool,
    /// The absolute path of the `aegis` to start. Left out, the installed one is found.
    pub program: Option<PathBuf>,
    /// The absolute path of the daemon's socket, for a container that mounts it elsewhere.
    pub socket: PathBuf,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            required: false,
            start_daemon: true,
            program: None,
            socket: aegis_feed::SOCKET_PATH.into(),
        }
    }
}

impl Config {
    /// Checks what the schema cannot.
    pub fn checked(self) -> Result<Self> {
        for (key, path) in [
            ("program", self.program.as_ref()),
            ("socket", Some(&self.socket)),
        ] {
            ensure!(
                path.is_none_or(|path| path.is_absolute()),
                "`{key}` must be an absolute path"
            );
        }
        Ok(self)
    }

    /// A daemon that we started would listen on the usual socket, so not on any other.
    pub fn may_start_daemon(&self) -> bool {
        self.start_daemon && self.socket == Self::default().socket
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(json: &str) -> Result<Config> {
        serde_json::from_str::<Config>(json)?.checked()
    }

    #[test]
    fn a_mistake_names_its_key() {
        for (json, culprit) in [
            (r#"{"requried": true}"#, "`requried`"),
            (r#"{"program": "aegis"}"#, "`program` must be an absolute"),
            (r#"{"socket": ""}"#, "`socket` must be an absolute"),
        ] {
            assert!(
                read(json).unwrap_err().to_string().contains(culprit),
                "{json}"
            );
        }
    }

    #[test]
    fn a_daemon_is_started_by_default_but_not_for_another_socket() {
        assert!(read("{}").unwrap().may_start_daemon());
        assert!(
            !read(r#"{"socket": "/host/a.sock"}"#)
                .unwrap()
                .may_start_daemon()
        );
    }

    #[test]
    fn the_schema_is_closed_and_the_manual_has_each_of_its_keys() {
        let schema = schemars::schema_for!(Config).to_value();
        assert_eq!(schema["additionalProperties"], false);
        for key in schema["properties"].as_object().unwrap().keys() {
            assert!(
                include_str!("../../docs/plugin.md").contains(&format!("| `{key}` |")),
                "{key}"
            );
        }
    }
}
