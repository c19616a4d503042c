//! The learned policy's models: which there are, which serves a feed, and putting them in the kernel.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use aegis_learn::{Decision, Model};
use aegis_sched::{MAX_MODELS, Policy, Scheduler};
use anyhow::{Context, Result, ensure};

use crate::storage::STATE_DIR;
use crate::trust;

/// Where `aegis model load` keeps a model, as `<collector>.model`.
pub const FOLDER: &str = "/var/lib/aegis/models";
/// The last of the places, which is for a model that is being judged.
const CANDIDATE_PLACE: usize = MAX_MODELS - 1;

/// Where the model for a collector is kept.
pub fn path_for(collector: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("{collector}.model"))
}

/// Where `aegis train` keeps a collector's model until it has been judged, beside its other work.
pub fn candidate_path(collector: &str) -> PathBuf {
    Path::new(STATE_DIR).join(format!("training/{collector}/candidate.model"))
}

/// The models in the kernel.
pub(crate) struct Models {
    policy: Policy,
    /// By their place there. The first serves a collector that has none.
    installed: Vec<Model>,
    /// The collector whose candidate is being judged.
    candidate: Option<String>,
}

pub(crate) fn stored_paths() -> Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(FOLDER) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.with_context(|| format!("cannot read {FOLDER}"))?,
    };
    let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| path.extension().is_some_and(|it| it == "model"));
    paths.sort();
    Ok(paths)
}

impl Models {
    fn place_of(&self, collector: &str) -> Option<usize> {
        self.installed
            .iter()
            .position(|model| model.setting.collector == collector)
    }

    fn put(&self, scheduler: &mut Scheduler, place: usize, model: &Model) -> Result<()> {
        ensure!(
            self.policy != Policy::Paper || model.setting.decision() == Decision::Queue,
            "the model for {} decides on passes, and the paper policy has none; use `--policy learned`",
            model.setting.collector
        );
        scheduler
            .set_network(place, model)
            .context("the kernel refused the model")
    }

    /// Swaps a model in for its collector. On failure, the one that was there stays.
    pub fn install(&mut self, scheduler: &mut Scheduler, model: Model) -> Result<()> {
        let place = self
            .place_of(&model.setting.collector)
            .unwrap_or(self.installed.len());
        ensure!(
            place < CANDIDATE_PLACE,
            "there are {CANDIDATE_PLACE} models already; remove one from {FOLDER}, and restart Aegis"
        );
        self.put(scheduler, place, &model)?;
        match self.installed.get_mut(place) {
            Some(old) => *old = model,
            None => self.installed.push(model),
        }
        Ok(())
    }

    /// Installs the model that is kept for a collector.
    pub fn install_stored(&mut self, scheduler: &mut Scheduler, path: &Path) -> Result<()> {
        let bytes = trust::read(path)?;
        self.install(
            scheduler,
            Model::from_bytes(&path.to_string_lossy(), &bytes)?,
        )
    }

    /// The built-in models, and over them the stored ones. One that cannot be used is passed over.
    pub fn start(scheduler: &mut Scheduler, policy: Policy, built_in: &[Model]) -> Result<Self> {
        let mut models = Self {
            policy,
            installed: Vec::new(),
            candidate: None,
        };
        for model in built_in {
            models.install(scheduler, model.clone())?;
        }
        for path in stored_paths()? {
            if let Err(error) = models.install_stored(scheduler, &path) {
                tracing::warn!("passing over a model until `aegis model load`: {error:#}");
            }
        }
        Ok(models)
    }

    /// Has a collector's candidate serve the feeds that it would if it were installed, or none.
    pub fn set_candidate(
        &mut self,
        scheduler: &mut Scheduler,
        collector: Option<&str>,
    ) -> Result<()> {
        if let Some(collector) = collector {
            let model = Model::read(&candidate_path(collector))?;
            self.put(scheduler, CANDIDATE_PLACE, &model)?;
        }
        self.candidate = collector.map(Into::into);
        Ok(())
    }

    pub fn drop_candidate(&mut self) {
        self.candidate = None;
    }

    /// Has a feed's model decide while it is the fullest.
    pub fn assign(&self, scheduler: &mut Scheduler, slot: usize, name: &str) {
        let place = match &self.candidate {
            Some(it) if it == name || self.candidate == self.name_for(name) => CANDIDATE_PLACE,
            _ => self.place_of(name).unwrap_or(0),
        };
        scheduler.assign_network(slot, place);
    }

    /// The name of the model that serves a collector.
    pub fn name_for(&self, collector: &str) -> Option<String> {
        let model = self.installed.get(self.place_of(collector).unwrap_or(0))?;
        Some(model.setting.collector.clone())
    }
}
