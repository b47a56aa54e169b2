//! The examples that call themselves and exit, checked by what they print.

use std::process::Command;

use crate::support::{example, process::output};

fn run(name: &str) -> String {
    output(&mut Command::new(example(name)))
}

macro_rules! prints {
    ($($name:ident: $expected:expr,)+) => {$(
        #[test]
        fn $name() {
            let printed = run(stringify!($name));
            assert!(printed.contains($expected), "{printed}");
        }
    )+};
}

prints! {
    per_route: "GET /report: 200 200 429\nGET /: 200 200 200 429\n",
    login: "(right): 200 200 200 200 200\nPOST /login (wrong): 401 401 401 429 429\n",
    shedding: "GET /orders: 200 200 200 503 503\nPOST /orders: 200 200 200 503\n",
    tonic: "Ok\nOk\nResourceExhausted: The limit 'default' (2 per hour) is used up.",
    outbound: "40 of 40 calls succeeded",
    cas_store: "the store conforms\n30 of 200 requests passed\n",
    custom_store: "the store conforms\nallowed: true\nallowed: true\nallowed: false\n",
}

#[test]
fn the_demo_shows_each_route_and_draws_the_responses() {
    let picture = tempfile::NamedTempFile::new().unwrap();
    let printed = output(
        Command::new(example("demo"))
            .arg("--svg")
            .arg(picture.path()),
    );
    for expected in [
        "/reject",
        " 429 ",
        "/delay",
        "---o",
        "/shed",
        "503 low",
        "200 critical",
        "/fair",
        "quiet: 8 of 8 served",
    ] {
        assert!(printed.contains(expected), "no {expected} in\n{printed}");
    }
    assert_eq!(
        std::fs::read_to_string(picture)
            .unwrap()
            .matches("<circle")
            .count(),
        30
    );
}

#[test]
fn the_accuracy_table_in_the_docs_is_the_one_that_the_example_prints() {
    let table = run("accuracy");
    assert!(
        include_str!("../../docs/algorithms.md").contains(&table),
        "{table}"
    );
}

#[cfg(all(feature = "calendar", feature = "serde", feature = "sqlite"))]
#[test]
fn a_plan_outlasts_a_restart_and_its_usage_page_shows_the_month() {
    let printed = run("plans");
    for expected in [
        "free): 200 200\nThe server restarts.\nGET /data (Bearer free): 200 429\n",
        "pro): 200 200 200 200\n",
        r#"[{"quota":"3 per month","limit":3,"used":3,"remaining":0,"#,
    ] {
        assert!(printed.contains(expected), "no {expected} in\n{printed}");
    }
}

#[test]
fn a_stream_is_charged_what_it_made_whether_or_not_the_client_stays() {
    let printed = run("streaming");
    let numbers = |line: &str| -> Vec<u64> {
        line.split(' ')
            .filter_map(|word| word.parse().ok())
            .collect()
    };
    let [patient, hasty] = &printed.lines().map(numbers).collect::<Vec<_>>()[..] else {
        panic!("{printed}");
    };
    assert_eq!(*patient, [9_000, 9_000, 429]);
    assert!(
        (3_000..9_000).contains(&hasty[0]) && hasty[1] == hasty[0],
        "{printed}"
    );
}
