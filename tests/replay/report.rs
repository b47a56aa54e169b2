//! The report, as text and as an HTML page.

use std::{fs, process::Command};

use crate::{
    BY_ADDRESS, Folder, line, replay,
    support::{example, process::output},
    visits,
};

#[test]
fn the_manual_shows_the_report_on_the_sample_log() {
    let log = output(&mut Command::new(example("sample_log")));
    let folder = Folder::new(include_str!("../../examples/replay.toml"));
    let text = crate::succeeded(folder.run("--html page.html -", log.as_bytes()));
    let shown = include_str!("../../docs/replay.md")
        .split("```text\n")
        .nth(1)
        .unwrap();
    let shown = shown.split("```").next().unwrap();
    assert!(shown.len() > 1_000 && text.starts_with(shown), "{text}");
    let page = fs::read_to_string(folder.path("page.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 1 + 3 * 2);
    for fetches in ["<script", "src=", "href=", "url(", "@import", "NaN"] {
        assert!(!page.contains(fetches), "{fetches}");
    }
}

#[test]
fn text_from_a_log_stays_text() {
    let config = r#"rule = [
        { name = "<b>", limit = "1/h", key = "query:k" },
        { name = "agent", limit = "1/h", key = "header:user-agent" },
        { name = "ip", limit = "1/h" },
    ]"#;
    let target = "GET /<img>\\x1b[2J'?k=%1b]0;%3Cimg%3E%C2%9B%E2%80%AE";
    let log = line("<img>\x1b[1m", 0, target, 200).replace("curl", "</td><img>\\x07");
    let name = "<img>\x1b[H.log";
    let folder = Folder::new(config).with(name, log.repeat(3) + "\n");
    let text = folder.text(&format!("--show-keys --html page.html {name}"));
    let json = folder.text(&format!("--show-keys --format json {name}"));
    let page = fs::read_to_string(folder.path("page.html")).unwrap();
    for report in [&text, &json, &page] {
        assert!(
            report.chars().all(|char| matches!(char, ' '..='~' | '\n')),
            "{report}"
        );
    }
    assert!(text.contains(r"\u{1b}]0;<img>\u{9b}\u{202e}"), "{text}");
    assert!(page.contains("&lt;/td&gt;&lt;img&gt;") && page.contains("<h2>&lt;b&gt;"));
    assert!(!page.contains("<img"));
}

#[test]
fn keys_that_may_be_secrets_are_shown_only_when_asked_for() {
    let config = "[[rule]]\nname = 'a'\nlimit = '1/h'\nkey = 'query:k'\nfallback_key = 'ip'";
    let log = line("192.0.2.1", 0, "GET /a;id=abc?k=abc", 200).repeat(3) + &visits([1, 2]);
    let folder = Folder::new(config).with("log", log);
    let clients = &folder.json("--html page.html log")["rules"][0]["top_clients"];
    assert_eq!(
        [
            &clients[0]["client"],
            &clients[0]["address"],
            &clients[1]["client"]
        ],
        ["sha256:ba7816bf8f01", "192.0.2.1", "192.0.2.1"]
    );
    for report in [
        folder.text("log"),
        fs::read_to_string(folder.path("page.html")).unwrap(),
    ] {
        assert!(!report.contains("abc"));
    }
    assert_eq!(
        folder.json("--show-keys log")["rules"][0]["top_clients"][0]["client"],
        "abc"
    );
}

#[test]
fn a_rule_that_is_not_replayed_has_no_figures() {
    let config = format!("[[rule]]\nname = 'slots'\nmax_in_flight = 0\n{BY_ADDRESS}");
    let folder = Folder::new(&config).with("log", visits(0..3));
    let text = folder.text("--html page.html log");
    assert!(text.contains("can be replayed (1 of 2) would have refused 1 (33.3%)."));
    assert!(text.contains("\n  slots   not replayed\n"), "{text}");
    let page = fs::read_to_string(folder.path("page.html")).unwrap();
    assert!(page.contains("Not replayed: `max_in_flight` needs"));
}

#[test]
fn the_page_is_never_written_over_a_log() {
    let folder = Folder::new(BY_ADDRESS)
        .with("log", visits(0..3))
        .with("log.1", visits([9]));
    assert!(folder.error("--html log log.1").contains("would be lost"));
    assert!(
        folder
            .error("--html nowhere/page.html log")
            .contains("cannot write")
    );
    assert_eq!(
        fs::read_to_string(folder.path("log")).unwrap(),
        visits(0..3)
    );
    assert_eq!(
        folder.text("--html page log"),
        folder.text("--html page log")
    );
}

#[test]
fn conditions_and_parameters_are_replayed_from_what_the_log_has_and_claims_are_not() {
    let config = include_str!("../../examples/api.toml").to_owned()
        + "[[rule]]\nname = 'orgs'\npath = '/orgs/{org}'\nwhen = { 'query:format' = 'csv' }\nkey = 'param:org'\nlimit = '2/hour'\n\
           [[rule]]\nname = 'networks'\nipv4_prefix = 24\nunless = { path = '/orgs/b' }\nlimit = '4/hour'\n\
           [[rule]]\nname = 'batches'\nwhen = { 'header:x-batch' = '*' }\nlimit = '1/hour'\n";
    let targets = [
        "a?format=csv",
        "%61?format=csv",
        "a?format=csv",
        "a?format=json",
        "b?format=csv",
        "c",
    ];
    let line = |(at, target)| {
        crate::line(
            &format!("192.0.2.{at}"),
            at,
            &format!("GET /orgs/{target}"),
            200,
        )
    };
    let folder =
        crate::Folder::new(&config).with("a.log", (1..).zip(targets).map(line).collect::<String>());
    let (found, words) = (folder.json("a.log"), folder.text("a.log"));
    let refused = [3, 4].map(|rule| &found["rules"][rule]["refused"]);
    assert_eq!(refused, [1, 0], "{found}");
    for expected in [
        "`unless` needs the claim sub of a verified token",
        "`when` needs the header x-batch",
    ] {
        assert!(
            words
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ")
                .contains(expected),
            "{words}"
        );
    }
    let tighter = crate::Folder::new(&config.replace("4/hour", "3/hour"))
        .with("a.log", std::fs::read(folder.path("a.log")).unwrap());
    assert!(tighter.text("a.log").contains("192.0.2.0/24"));
}

#[test]
fn a_log_whose_clients_are_nearly_all_one_gets_a_warning_whatever_the_cause() {
    let warnings = |settings: &str, client: &dyn Fn(u64) -> String| {
        let log: String = (0..2_000)
            .map(|at| line(&client(at), at, "GET /", 200))
            .collect();
        replay(&format!("{settings}\n{BY_ADDRESS}"), log)["warnings"].to_string()
    };
    let many = |at| format!("198.51.100.{}", at % 200);
    assert_eq!(warnings("", &many), "[]");
    assert_eq!(warnings("trusted_hops = 1", &many), "[]");
    assert!(
        warnings("trusted_proxies = '198.51.100.0/24'", &many)
            .contains("name only a trusted proxy")
    );
    for (settings, client) in [
        ("ipv4_prefix = 16", &many as &dyn Fn(u64) -> String),
        ("", &|at| {
            if at % 20 == 0 {
                many(at)
            } else {
                "203.0.113.1".to_owned()
            }
        }),
        ("", &|at| format!("203.0.113.1 - {}", many(at))),
        ("trusted_hops = 1", &|at| {
            format!("{0}, 203.0.113.1, {0}", many(at))
        }),
    ] {
        assert!(
            warnings(settings, client).contains("Nearly all requests count as one client"),
            "{settings}"
        );
    }
}

#[test]
fn each_of_several_logs_is_checked_for_having_one_client() {
    let log =
        |client: &str| -> String { (0..30).map(|at| line(client, at, "GET /", 200)).collect() };
    let folder = (Folder::new(BY_ADDRESS).with("a", log("10.0.0.1"))).with("b", log("10.0.0.2"));
    let warnings = folder.json("a b")["warnings"].to_string();
    assert!(
        warnings.contains("one client, 10.0.0.1, in a, and likewise in 1 other log."),
        "{warnings}"
    );
}

#[test]
fn a_file_that_is_all_in_shadow_mode_is_replayed_as_if_it_were_live() {
    let text = |settings: &str| {
        let folder = Folder::new(&format!("{settings}\n{BY_ADDRESS}"));
        folder.with("log", visits(0..12)).text("log")
    };
    assert!(!text("").contains("refused none"));
    assert_eq!(text("shadow = true"), text(""));
}

#[test]
fn a_sentence_says_why_a_rule_refuses_fewer_than_its_limit_would_alone() {
    let rules =
        format!("{BY_ADDRESS}[[rule]]\nname = 'wide'\nlimit = '5/min'\nalgorithm = 'sliding-log'");
    let text = Folder::new(&rules).with("log", visits(0..12)).text("log");
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(text.contains("Alone it would have refused 7, as the candidate limits show. Other rules refused the rest first."));
}
