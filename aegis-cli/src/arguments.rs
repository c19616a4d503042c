//! The command line, and the man pages and completions that are made from it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::{log, report, run, train};

/// Slows a flood of system calls to a security collector's pace, so that the collector drops no event.
#[derive(Parser)]
#[command(name = "aegis", version)]
pub struct Arguments {
    /// Log more, including what the kernel's verifier says
    #[arg(long, short, global = true)]
    pub verbose: bool,
    /// How to write the log
    #[arg(long, global = true, value_enum, default_value_t = log::Format::Text)]
    pub log_format: log::Format,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Protect collectors, until a signal comes
    Run(run::Flags),
    /// Have the daemon read its config again, with no gap
    Reload,
    /// Show what is protected. Exits 0 only while it enforces, with a healthy feed
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Say whether the log is whole for a period, and explain each gap. Exits 0 only if it is
    Report(report::Flags),
    /// Watch the rings, the queues and who floods
    Top,
    /// Detach the brake and the scheduler at once, and keep them off through restarts and reboots
    Off,
    /// Let them attach again
    On,
    /// Put back the priorities that a daemon has raised. The service does this when it stops
    Restore,
    /// Load the host for a few minutes, to find the queues' waiting times
    Calibrate,
    /// Learn a model from the running host, and install it if it is better
    Train(train::Flags),
    /// Inspect a model of the learned policy, or swap one in
    #[command(subcommand)]
    Model(ModelCommand),
    /// Say whether this host can run Aegis. Exits 0 only if it can
    Doctor {
        /// The config file to check [default: /etc/aegis/aegis.toml, if there is one]
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Write the man pages and the shells' completions, for a package
    #[command(hide = true)]
    Generate {
        /// Where, as in /usr/share
        folder: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum ModelCommand {
    /// Draw which queue a model picks, by event rate and ring fill
    Show {
        /// The model [default: the one for Falco and sysdig]
        file: Option<PathBuf>,
    },
    /// Keep a model for its collector, and swap it in with no restart
    Load {
        /// The model
        file: PathBuf,
    },
}

pub fn generate(share: &Path) -> Result<bool> {
    let made = |name: &str| {
        let folder = share.join(name);
        fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
        anyhow::Ok(folder)
    };
    clap_mangen::generate_to(Arguments::command(), made("man/man1")?)?;
    for (shell, folder) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Zsh, "zsh/vendor-completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
    ] {
        clap_complete::generate_to(shell, &mut Arguments::command(), "aegis", made(folder)?)?;
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn flags_in(text: &str) -> BTreeSet<&str> {
        let starts = text.split("`--").skip(1);
        starts
            .filter_map(|rest| rest.split([' ', '`']).next())
            .collect()
    }

    #[test]
    fn the_manual_has_each_command_with_exactly_its_flags() {
        let sections: Vec<_> = include_str!("../../docs/commands.md")
            .split("\n## ")
            .collect();
        let aegis = Arguments::command();
        let flags_of = |command: &clap::Command| -> BTreeSet<String> {
            command
                .get_arguments()
                .filter_map(|flag| Some(flag.get_long()?.into()))
                .collect()
        };
        let documented = |section: &str| -> BTreeSet<String> {
            flags_in(section).into_iter().map(Into::into).collect()
        };
        assert_eq!(documented(sections[0]), flags_of(&aegis));
        for command in aegis
            .get_subcommands()
            .filter(|command| !command.is_hide_set())
        {
            let title = format!("aegis {}", command.get_name());
            let is_its = |section: &&&str| {
                section
                    .lines()
                    .next()
                    .unwrap()
                    .split(", ")
                    .any(|name| name == title)
            };
            assert_eq!(
                documented(sections.iter().find(is_its).expect(&title)),
                flags_of(command),
                "{title}"
            );
        }
    }
}
