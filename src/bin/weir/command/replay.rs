//! `weir replay`: say what the rules would have done to some logs.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    path::Path,
};

use crate::{
    cli::{ReplayArgs, TextOrJson},
    error::BoxError,
    replay::{self, Names, Options, Page, Policy},
    view::{html::OPENING, words::Clean},
};

pub(crate) fn replay(args: &ReplayArgs) -> Result<(), BoxError> {
    let policy = Policy::read(&args.config)?;
    args.html.as_deref().map(check_page).transpose()?;
    // Logs that cover the same hours are all open at once, so raise the limit on open files. If that
    // fails, opening a log will report the error.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let options = Options {
        format: args.input_format,
        names: Names(args.field.clone()),
        window: args.window,
        show_keys: args.show_keys,
    };
    let findings = replay::replay(&policy, &args.logs, &options)?;
    let report = match args.format {
        TextOrJson::Text => findings.to_string(),
        TextOrJson::Json => serde_json::to_string_pretty(&findings)? + "\n",
    };
    let printed = io::stdout().write_all(report.as_bytes());
    if let Some(path) = &args.html {
        fs::write(path, Page(&findings).to_string())
            .map_err(|error| format!("cannot write {}: {error}", Clean(path.display())))?;
    }
    match printed {
        // A broken pipe is no error: a reader such as `head` closes the pipe when it has read enough.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Checks the `--html` path first, so that a bad one fails before a long run instead of after it. This
/// also keeps `--html *.log` from overwriting a log.
fn check_page(path: &Path) -> Result<(), String> {
    let name = Clean(path.display());
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
    if path.is_dir() || folder.is_some_and(|folder| !folder.is_dir()) {
        return Err(format!(
            "cannot write {name}; give --html a file's name, in a folder that exists"
        ));
    }
    let is_named_html = (path.extension().and_then(|it| it.to_str()))
        .is_some_and(|it| it.eq_ignore_ascii_case("html") || it.eq_ignore_ascii_case("htm"));
    if is_named_html || !path.is_file() {
        return Ok(());
    }
    let mut start = Vec::new();
    File::open(path)
        .and_then(|file| file.take(OPENING.len() as u64).read_to_end(&mut start))
        .map_err(|error| format!("cannot read {name}: {error}"))?;
    if start.is_empty() || start == OPENING.as_bytes() {
        return Ok(());
    }
    Err(format!(
        "{name} is not a page, and would be lost; give --html a name such as report.html"
    ))
}
