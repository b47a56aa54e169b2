//! The files and folders in `[envoy]`, and the domains in them.

use std::{
    collections::BTreeMap,
    fmt, fs,
    path::{Path, PathBuf},
};

use super::{Domain, Label, read};
use crate::{
    error::BoxError,
    view::words::Clean,
    yaml::{self, Problem},
};

const MAX_MEBIBYTES: u16 = 8;

/// The most skipped files that the warning names. Any others are only counted.
const MAX_SKIPPED_NAMED: usize = 10;

#[derive(Default)]
pub(crate) struct Domains {
    /// Each domain, with the file that defines it.
    by_name: BTreeMap<Vec<u8>, (Domain, PathBuf)>,
    /// The entries of the named folders that were not read.
    skipped: Vec<PathBuf>,
}

/// `path`, or the YAML files in it if it is a folder.
pub(crate) fn list_files(path: &Path) -> Vec<PathBuf> {
    look_in(path).0
}

/// The result of [`list_files`], and the folder's other entries. Hidden names and names that end in `~`
/// are in neither list, since editors and Kubernetes keep copies under such names.
fn look_in(path: &Path) -> (Vec<PathBuf>, Vec<PathBuf>) {
    let Ok(entries) = fs::read_dir(path) else {
        return (vec![path.to_owned()], Vec::new());
    };
    let name = |file: &Path| {
        file.file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_ascii_lowercase()
    };
    let mut all: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    all.retain(|file| !name(file).starts_with('.') && !name(file).ends_with('~'));
    all.sort();
    all.into_iter()
        .partition(|file| [".yaml", ".yml"].iter().any(|it| name(file).ends_with(it)))
}

impl Domains {
    /// `is_shadow` puts every limit in shadow mode.
    pub(crate) fn load(paths: &[PathBuf], is_shadow: bool) -> Result<Self, BoxError> {
        let mut domains = Self::default();
        for path in paths {
            let (files, others) = look_in(path);
            domains
                .skipped
                .extend(others.into_iter().filter(|it| !paths.contains(it)));
            if files.is_empty() {
                let fix = "name any other file, or a folder within it, in `files`";
                return Err(format!("{} has no .yaml or .yml files; {fix}", path.display()).into());
            }
            for file in files {
                let source = tower_weir::__sidecar::read_up_to(&file, MAX_MEBIBYTES)?;
                let located = |Problem { line, message }| {
                    format!("{}, line {line}: {message}", file.display())
                };
                domains
                    .add(source.as_str(), &file, is_shadow)
                    .map_err(located)?;
            }
        }
        Ok(domains)
    }

    fn add(&mut self, text: &str, file: &Path, is_shadow: bool) -> Result<(), Problem> {
        let empty = || Problem {
            line: 1,
            message: "the file is empty; it needs a `domain`".to_owned(),
        };
        let document = yaml::parse(text)?.ok_or_else(empty)?;
        let domain = read::domain(&document, is_shadow)?;
        match self
            .by_name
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
        self.by_name.get(name).map(|(domain, _)| domain)
    }

    pub(crate) fn labels(&self) -> impl Iterator<Item = &Label> {
        let domains = self.by_name.values();
        domains
            .flat_map(|(it, _)| it.labels.iter().chain([&it.overrides]))
            .map(|it| &**it)
    }

    /// A warning that names the skipped files and folders, which envoyproxy/ratelimit would have read.
    pub(crate) fn skipped(&self) -> Option<String> {
        let mut names: Vec<_> = (self.skipped.iter().take(MAX_SKIPPED_NAMED))
            .map(|it| Clean(it.display()).to_string())
            .collect();
        if let more @ 1.. = self.skipped.len() - names.len() {
            names.push(format!("and {more} more"));
        }
        (!names.is_empty()).then(|| {
            format!(
                "Only a folder's own .yaml and .yml files are read. Skipped: {}. To read one, name it in `files`.",
                names.join(", ")
            )
        })
    }

    /// Whether any file has lost all of the descriptors that it has in `before`.
    pub(crate) fn empties_any_of(&self, before: &Self) -> bool {
        let was_filled =
            |file| (before.by_name.values()).any(|(domain, was)| was == file && !domain.is_empty());
        (self.by_name.values()).any(|(domain, file)| domain.is_empty() && was_filled(file))
    }
}

impl fmt::Display for Domains {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (Domain { name, words, .. }, file) in self.by_name.values() {
            writeln!(f, "Domain {name:?}, in {}:", file.display())?;
            words.iter().try_for_each(|line| writeln!(f, "  {line}"))?;
        }
        self.skipped()
            .iter()
            .try_for_each(|it| writeln!(f, "Warning: {it}"))
    }
}
