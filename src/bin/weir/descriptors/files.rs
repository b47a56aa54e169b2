//! The files and folders in `[envoy]`, and the domains in them.

use std::{
    collections::BTreeMap,
    fmt, fs,
    path::{Path, PathBuf},
};

use super::{Domain, read};
use crate::{
    error::BoxError,
    yaml::{self, Problem},
};

const MAX_MEBIBYTES: u16 = 8;

/// Each with its file.
#[derive(Default)]
pub(crate) struct Domains(BTreeMap<Vec<u8>, (Domain, PathBuf)>);

/// `path`, or the YAML files in it if it is a folder. Hidden ones are left out, as editors and Kubernetes
/// keep copies there.
pub(crate) fn list_files(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(path) else {
        return vec![path.to_owned()];
    };
    let is_yaml = |file: &PathBuf| {
        let name = file
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_ascii_lowercase();
        !name.starts_with('.') && (name.ends_with(".yaml") || name.ends_with(".yml"))
    };
    let mut files: Vec<_> = entries
        .flatten()
        .map(|entry| entry.path())
        .filter(is_yaml)
        .collect();
    files.sort();
    files
}

impl Domains {
    pub(crate) fn load(paths: &[PathBuf]) -> Result<Self, BoxError> {
        let mut domains = Self::default();
        for path in paths {
            let files = list_files(path);
            if files.is_empty() {
                return Err(format!("{} has no .yaml or .yml files", path.display()).into());
            }
            for file in files {
                let source = tower_weir::__sidecar::read_up_to(&file, MAX_MEBIBYTES)?;
                let located = |Problem { line, message }| {
                    format!("{}, line {line}: {message}", file.display())
                };
                domains.add(source.as_str(), &file).map_err(located)?;
            }
        }
        Ok(domains)
    }

    fn add(&mut self, text: &str, file: &Path) -> Result<(), Problem> {
        let empty = || Problem {
            line: 1,
            message: "the file is empty; it needs a `domain`".to_owned(),
        };
        let document = yaml::parse(text)?.ok_or_else(empty)?;
        let domain = read::domain(&document)?;
        match self
            .0
            .insert(domain.name.clone().into(), (domain, file.to_owned()))
        {
            Some((_, earlier)) => document.problem(format!(
                "{} has this domain too; merge the two",
                earlier.display()
            )),
            None => Ok(()),
        }
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<&Domain> {
        self.0.get(name).map(|(domain, _)| domain)
    }

    /// Whether any file has lost all of the descriptors that it has in `before`.
    pub(crate) fn empties_any_of(&self, before: &Self) -> bool {
        let was_filled =
            |file| (before.0.values()).any(|(domain, was)| was == file && !domain.is_empty());
        (self.0.values()).any(|(domain, file)| domain.is_empty() && was_filled(file))
    }
}

impl fmt::Display for Domains {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (Domain { name, words, .. }, file) in self.0.values() {
            writeln!(f, "Domain {name:?}, in {}:", file.display())?;
            words.iter().try_for_each(|line| writeln!(f, "  {line}"))?;
        }
        Ok(())
    }
}
