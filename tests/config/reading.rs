//! Reading the file: its encodings, its size limit, and other serde formats.

use proptest::prelude::*;
use tower_weir::config::Config;

use crate::{
    common::{SAMPLE, load},
    support::seeded,
};

#[test]
fn it_embeds_in_json_and_yaml_settings() {
    #[derive(serde::Deserialize)]
    struct Settings {
        limits: Config,
    }
    let toml = "[[rule]]\nname = 'a'\nlimit = ['9/min', '2/s']\ncost = 2"
        .parse::<Config>()
        .unwrap()
        .to_string();
    let json = r#"{"limits": {"rule": [{"name": "a", "limit": ["9/min", "2/s"], "cost": 2}]}}"#;
    let yaml = "limits:\n  rule:\n    - name: a\n      limit: [9/min, 2/s]\n      cost: 2\n";
    assert_eq!(
        serde_json::from_str::<Settings>(json)
            .unwrap()
            .limits
            .to_string(),
        toml
    );
    assert_eq!(
        serde_norway::from_str::<Settings>(yaml)
            .unwrap()
            .limits
            .to_string(),
        toml
    );
    let error = serde_json::from_str::<Settings>(&json.replace("9/min", "9/mn"))
        .err()
        .unwrap()
        .to_string();
    assert!(
        error.contains("rule \"a\"") && error.contains("9/mn"),
        "{error}"
    );
}

#[test]
fn marks_line_endings_and_utf16_read_the_same() {
    let clean = load(SAMPLE.as_bytes());
    assert!(clean.is_ok());
    for text in [
        SAMPLE.to_owned(),
        SAMPLE.replace('\n', "\r\n"),
        format!("\u{feff}{SAMPLE}"),
    ] {
        assert_eq!(load(text.as_bytes()), clean);
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(
                load(&text.encode_utf16().flat_map(order).collect::<Vec<_>>()),
                clean
            );
        }
    }
    assert!(
        load(b"\n\n# caf\xe9")
            .unwrap_err()
            .contains("line 3: this is not UTF-8")
    );
}

#[test]
fn a_file_past_the_size_limit_is_refused_without_reading_it_all() {
    assert!(
        load(&[b'#'; (1 << 20) + 1])
            .unwrap_err()
            .contains("larger than 1 MiB")
    );
    #[cfg(unix)]
    assert!(
        Config::load("/dev/zero")
            .unwrap_err()
            .to_string()
            .contains("larger than 1 MiB")
    );
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_damaged_file_is_read_or_refused_with_a_line(damage in prop::collection::vec((0..SAMPLE.len(), any::<u8>()), 1..4)) {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        damage.into_iter().for_each(|(index, byte)| bytes[index] = byte);
        prop_assert!(load(&bytes).err().is_none_or(|error| error.contains(", line ")));
    }
}
