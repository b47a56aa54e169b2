//! libpq's password file, in which each line is `host:port:database:user:password`.

use std::{fs, iter::zip, mem, path::Path};

/// The password of the first line that matches `wanted`. As in libpq, a file that others can read is ignored.
pub(super) fn find(path: &Path, wanted: [&str; 4]) -> Option<Vec<u8>> {
    let metadata = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&metadata) & 0o077 != 0 {
        let path = path.display();
        tracing::warn!("{path} is ignored, as others have access to it; give it the mode 0600");
        return None;
    }
    let _ = metadata;
    let text = fs::read(path).ok()?;
    let lines = text.split(|&byte| byte == b'\n');
    let mut entries = lines.filter(|line| !line.starts_with(b"#")).map(fields);
    let matches = |(field, wanted): (&Vec<u8>, &str)| field == b"*" || field == wanted.as_bytes();
    let entry = entries.find(|entry| entry.len() > 4 && zip(entry, wanted).all(matches))?;
    entry.into_iter().nth(4)
}

/// Splits a line at its colons. A backslash escapes the next character.
fn fields(line: &[u8]) -> Vec<Vec<u8>> {
    let (mut fields, mut field) = (Vec::new(), Vec::new());
    let mut bytes = line.strip_suffix(b"\r").unwrap_or(line).iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b':' => fields.push(mem::take(&mut field)),
            b'\\' => field.push(bytes.next().unwrap_or(byte)),
            _ => field.push(byte),
        }
    }
    fields.push(field);
    fields
}
