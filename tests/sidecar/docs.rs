//! The TOML in the README and the manual. Their Rust runs as doctests.

use std::{fs, path::PathBuf, process::Command};

use crate::support::process::output;

#[test]
fn every_toml_snippet_is_valid_and_every_page_is_a_doctest() {
    let pages = fs::read_dir("docs")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let (dir, mut checked) = (tempfile::TempDir::new().unwrap(), 0);
    let file = dir.path().join("weir.toml");
    let yaml = include_str!("../../docs/envoy.md")
        .split("```yaml\n")
        .nth(1)
        .unwrap();
    fs::create_dir(dir.path().join("ratelimit")).unwrap();
    fs::write(
        dir.path().join("ratelimit/shop.yaml"),
        yaml.split("```").next().unwrap(),
    )
    .unwrap();
    for page in pages
        .filter(|page| page.extension().unwrap() == "md")
        .chain([PathBuf::from("README.md")])
    {
        assert!(
            include_str!("../../src/lib.rs").contains(page.to_str().unwrap()),
            "add {page:?} to `manual` in lib.rs"
        );
        for block in fs::read_to_string(&page)
            .unwrap()
            .split("```toml\n")
            .skip(1)
        {
            let snippet = block.split("```").next().unwrap();
            let upstream = if snippet.contains("upstream =") {
                ""
            } else {
                "upstream = 'http://127.0.0.1:1'\n"
            };
            fs::write(&file, [upstream, snippet].concat()).unwrap();
            let secrets = [
                ("REDIS_PASSWORD", "secret"),
                ("ACME_KEY", "secret"),
                ("WEIR_ADMIN_TOKEN", "a-secret-of-some-length"),
            ];
            output(
                Command::new(env!("CARGO_BIN_EXE_weir"))
                    .arg("check")
                    .arg(&file)
                    .envs(secrets),
            );
            checked += 1;
        }
    }
    assert!(checked >= 4);
}
