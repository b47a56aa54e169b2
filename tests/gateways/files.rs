//! envoyproxy/ratelimit's files, as people write and save them.

use std::{fs, process::Command};

use tempfile::TempDir;

use crate::{Service, allows};

/// What `weir check` says of a folder with these files, or its complaint.
fn check(files: &[(&str, &[u8])]) -> Result<String, String> {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("limits")).unwrap();
    for (name, bytes) in files {
        let file = dir.path().join("limits").join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, bytes).unwrap();
    }
    fs::write(
        dir.path().join("weir.toml"),
        "[envoy]\nlisten = '127.0.0.1:0'\nfiles = 'limits'",
    )
    .unwrap();
    let output = Command::new("prlimit")
        .args(["--as=1000000000", env!("CARGO_BIN_EXE_weir"), "check"])
        .arg(dir.path().join("weir.toml"))
        .output()
        .unwrap();
    let text = |bytes| {
        String::from_utf8(bytes)
            .unwrap()
            .replace(dir.path().to_str().unwrap(), "")
    };
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr))
    }
}

fn check_one(yaml: &str) -> Result<String, String> {
    check(&[("a.yaml", yaml.as_bytes())])
}

const USUAL: &str = "---
# Limits, in café-sized units.
domain: shop
descriptors:
  - key: status
    value: 200
    detailed_metric: true
    rate_limit: &usual
      unit: MINUTE
      requests_per_unit: 1_000
  - key: user
    value_to_metric: yes
    shadow_mode: On
    metadata: { any: [thing] }
    rate_limit:
      <<: *usual
      requests_per_unit: '5'
      algorithm: Sliding_Window
  - key: empty
    rate_limit:
    descriptors:
---
";

#[test]
fn check_lists_each_limit_and_the_fields_that_have_no_effect_however_the_file_was_saved() {
    let said = check_one(USUAL).unwrap();
    for words in [
        "Is Envoy's rate limit service on 127.0.0.1:0.",
        "Domain \"shop\", in /limits/a.yaml:",
        "1000 per minute (fixed window) for one status, as \"shop.status\".",
        "5 per minute (sliding window) for each user, in shadow mode",
        "`detailed_metric`, first on line 7, has no effect.",
        "`value_to_metric`, first on line 12, has no effect.",
        "`metadata`, first on line 14, has no effect.",
    ] {
        assert!(said.contains(words), "{said}");
    }
    let marked = format!("\u{feff}{}", USUAL.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(USUAL, u16::to_le_bytes),
    ] {
        assert_eq!(
            check(&[("a.yaml", &bytes), (".a.yaml", b"["), ("a.yaml~", b"[")]).unwrap(),
            said
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn unquoted_values_match_as_they_were_written() {
    let values = [
        "200",
        "007",
        "1.10",
        "true",
        "no",
        "0x1F",
        "1e3",
        "2024-01-01",
    ];
    let descriptor = |value| format!("- {{ key: 1, value: {value}, {} }}\n", allows(2));
    let service = Service::start(&values.map(descriptor).concat());
    for value in values {
        assert_eq!(service.brief(&format!("1={value}")).await, "OK 1");
    }
    service
        .expect(&[("1=7 1=1.1 1=false 1=31", "OK - - - -")])
        .await;
}

#[test]
fn a_mistake_is_refused_with_its_line() {
    let limit = "  rate_limit:\n    unit: second\n    requests_per_unit: 1\n";
    for (rest, line, why) in [
        ("  vlaue: a", 4, "did you mean `value`?"),
        ("  unit: second", 4, "belongs in a `rate_limit`"),
        ("  key: b", 4, "given twice"),
        ("- key: a", 4, "same key and value"),
        ("- value: a", 4, "no `key`"),
        ("- key:a", 4, "space after each colon"),
        ("  value: [a]", 4, "one value"),
        ("  value: b\n  share_threshold: true", 5, "with `*`"),
        ("  shadow_mode: maybe", 4, "true or false"),
        ("  descriptors:\n    key: b", 5, "is a list"),
        ("  value: *missing", 4, "not valid YAML"),
        ("  descriptors: &loop [*loop]", 4, "its own anchor"),
        ("  value:\u{a0}a\n  shadow_mode: true", 4, "U+00A0"),
        ("\tvalue: a", 4, "replace the tab"),
        ("---\ndomain: other", 5, "second document"),
        ("  rate_limit: { unit: seconds }", 4, "must be second"),
        (
            "  rate_limit: { requests_per_unit: 1 }",
            4,
            "must be second",
        ),
        (
            "  rate_limit: { unit: day, requests_per_unit: -1 }",
            4,
            "whole number",
        ),
        (
            "  rate_limit: { unit: day, requests_per_unit: 4294967296 }",
            4,
            "whole number",
        ),
        (
            &format!("{limit}    shadow_mode: true"),
            7,
            "belongs in a descriptor",
        ),
        (&format!("{limit}    unlimited: true"), 5, "has no `unit`"),
        (
            &format!("{limit}    replaces: [{{ name: '' }}]"),
            7,
            "names no limit",
        ),
        (
            &format!("{limit}    name: a\n    replaces: [{{ name: a }}]"),
            8,
            "replace itself",
        ),
        (
            &format!("{limit}    algorithm: fastest"),
            7,
            "must be fixed-window",
        ),
        (
            &format!("{limit}    algorithm: fixed-window\n    burst: 2"),
            8,
            "no burst",
        ),
        (&format!("{limit}    burst: 0"), 7, "admits nothing"),
        (&format!("{limit}    unit_multiplier: 0"), 7, "period is 0"),
    ] {
        let said =
            check_one(&format!("domain: shop\ndescriptors:\n- key: a\n{rest}\n")).unwrap_err();
        assert!(
            said.contains(&format!("a.yaml, line {line}: ")) && said.contains(why),
            "{rest}: {said}"
        );
    }
    assert!(check_one("").unwrap_err().contains("is empty"));
    assert!(
        check_one("descriptors: []")
            .unwrap_err()
            .contains("no `domain`")
    );
    assert!(check(&[]).unwrap_err().contains("no .yaml"));
    let twice = check(&[("a.yaml", b"domain: a"), ("b.YML", b"domain: a")]).unwrap_err();
    assert!(
        twice.contains("b.YML, line 1") && twice.contains("a.yaml has this domain too"),
        "{twice}"
    );
}

#[test]
fn size_depth_and_aliases_have_limits() {
    let nested = |depth| "descriptors: [{ key: a, ".repeat(depth) + &"}]".repeat(depth);
    assert!(check_one(&format!("domain: a\n{}", nested(32))).is_ok());
    let doubled = |level: usize| format!("- &a{level} [*a{0}, *a{0}]\n", level - 1);
    let chained = |level: usize| format!("- &a{level} {{ <<: *a{} }}\n", level - 1);
    for (yaml, why) in [
        (format!("domain: a\n{}", nested(33)), "more than 32 deep"),
        ("- ".repeat(100_000), "more than 80 deep"),
        (
            format!("- &a0 a\n{}", (1..60).map(doubled).collect::<String>()),
            "over 64 MiB",
        ),
        (
            format!("- &a0 {{}}\n{}", (1..999).map(chained).collect::<String>()),
            "more than 80 deep",
        ),
        ("#".repeat((8 << 20) + 1), "larger than 8 MiB"),
    ] {
        let said = check_one(&yaml).unwrap_err();
        assert!(said.contains(why), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_to_the_folder_is_reloaded_and_keeps_the_counts() {
    let descriptors = |count| format!("- {{ key: a, {} }}", allows(count));
    let service = Service::start(&descriptors(5));
    let write = async |name: &str, text: &str| {
        let path = service.weir.path(&format!("ratelimit/{name}"));
        service
            .weir
            .reloads_after(|| fs::write(path, text).unwrap())
            .await;
    };
    service.expect(&[("a=1", "OK 4")]).await;
    write(
        "shop.yaml",
        &format!("domain: shop\ndescriptors:\n{}", descriptors(9)),
    )
    .await;
    service.expect(&[("a=1", "OK 7")]).await;
    write("new.yaml", "domain: new").await;
    assert_eq!(service.weir.log().matches("reloaded").count(), 2);
    for half in [
        "",
        "domain: sh",
        "domain: shop\ndescriptors:\n",
        "domain: shop\ndescriptors:\n- { key",
    ] {
        write("shop.yaml", half).await;
    }
    service
        .weir
        .reload("listen = '127.0.0.1:1'\nupstream = ':1'")
        .await;
    assert!(
        service
            .weir
            .log()
            .contains("removing [envoy] needs a restart")
    );
    service.expect(&[("a=1", "OK 6")]).await;
}

#[test]
fn what_a_folder_has_beside_its_yaml_files_is_named_as_skipped() {
    let other = b"domain: other";
    let files = [
        ("a.yaml", USUAL.as_bytes()),
        ("team/b.yaml", other),
        ("plain", other),
        ("..data/a.yaml", USUAL.as_bytes()),
    ];
    let said = check(&files).unwrap();
    assert!(
        said.contains("Skipped: /limits/plain, /limits/team. To read one"),
        "{said}"
    );
}

#[test]
fn a_huge_list_in_brackets_or_a_huge_domain_takes_little_memory() {
    let list = format!("[{}]", "a,".repeat(2_150_000));
    for yaml in [list.clone(), format!("domain: a\ndescriptors:\n- {list}")] {
        assert!(
            check_one(&yaml)
                .unwrap_err()
                .contains("too large to be in brackets")
        );
    }
    let limits = (0..8_000).map(|key| format!("- {{ key: k{key}, {} }}\n", allows(1)));
    let yaml = format!(
        "domain: {}\ndescriptors:\n{}",
        "a".repeat(200_000),
        limits.collect::<Vec<_>>().concat()
    );
    assert!(check_one(&yaml).unwrap().contains("7800 more limits"));
}

#[test]
fn a_calendar_is_described_and_one_that_cannot_work_is_refused() {
    let limit = |fields| {
        check_one(&format!(
            "domain: a\ndescriptors: [{{ key: a, rate_limit: {{ requests_per_unit: 5, {fields} }} }}]"
        ))
    };
    let said = limit("unit: month, time_zone: Europe/Paris").unwrap();
    assert!(
        said.contains(
            "5 per month, which resets on day 1 of each month, at 00:00 Europe/Paris, for each a"
        ),
        "{said}"
    );
    for (fields, why) in [
        ("unit: hour, calendar: true", "only a day"),
        ("unit: day, calendar: true, burst: 5", "only a fixed window"),
        ("unit: day, time_zone: Mars", "Mars"),
        (
            "unit: day, time_zone: UTC, calendar: false",
            "needs the calendar",
        ),
        ("unit: year, calendar: true, unit_multiplier: 11", "line 2"),
    ] {
        assert!(limit(fields).unwrap_err().contains(why), "{fields}");
    }
}
