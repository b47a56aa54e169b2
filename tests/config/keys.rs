//! Keys in the file: their spellings, path parameters and network prefixes.

use tower_weir::{Key, key};

use crate::{
    common::{config, figures, serve, serve_rule},
    support::http::{app, passes, request},
};

#[tokio::test(start_paused = true)]
async fn another_spelling_of_a_key_gets_no_new_quota() {
    let rule =
        |key| format!("[[rule]]\nname = 'a'\nlimit = '2/day'\nmissing_key = 'skip'\nkey = '{key}'");
    for key in ["bearer", "header:authorization", "path"] {
        let (app, mut passed) = (serve(&rule(key)).await, 0);
        for index in 0..5 {
            let decoy = format!("Bearer {index}");
            let lines = [("authorization", &*decoy), ("authorization", "Bearer real")];
            passed += passes(&app, 1, &format!("/login;{index}"), &lines).await;
        }
        assert_eq!(passed, 2, "{key}");
    }
}

#[tokio::test]
async fn every_spelling_of_a_path_parameter_is_one_key_in_the_file_and_in_rust() {
    const PATH: &str = "/orgs/{org}/{*rest}";
    let in_rust = key::param(PATH, "org").unwrap();
    let of = |path: &str| in_rust(&request(path, &[]).into_parts().0);
    let config = config(&format!(
        "path = ['{PATH}', '/v2/org-{{org}}.json']\nkey = 'param:org'"
    ))
    .unwrap();
    let app = app(config.layer().await.unwrap());
    let acme = [
        "/orgs/acme/a",
        "/orgs/%61cme/b/c",
        "//orgs//acme/a",
        "/orgs/./acme/a",
        "/x/../orgs/acme/a",
        "/orgs/acme;v=2/a",
        "/orgs/%2561cme/a",
        "/orgs/acme%2F/a",
        "/orgs%2Facme/a",
    ];
    let in_doubt = ["/orgs/r1//../../acme/x", "/orgs/r2/a%2Fb\\..\\..\\acme/x"];
    assert_eq!(in_doubt.map(of), [0; 2].map(|_| of("/orgs/a/../b/x")));
    for (value, paths) in [
        ("acme", &acme[..]),
        (
            "7",
            &["/orgs/7/a", "/orgs/007/a", "/orgs/+7/a", "/orgs/%37/a"],
        ),
        ("0", &["/orgs/000/a"]),
        ("Acme", &["/orgs/Acme/a"]),
    ] {
        for (used, path) in (1..).zip(paths) {
            assert_eq!(of(path), Some(Key::from(value)), "{path}");
            assert_eq!(
                figures(&app, "192.0.2.1", path, &[]).await[1],
                (1_000 - used).to_string(),
                "{path}"
            );
        }
        assert_eq!(config.key("a", &[value]).unwrap(), Key::from(value));
    }
    assert_eq!(
        figures(&app, "192.0.2.1", "/v2/org-07.json", &[]).await[1],
        "995"
    );
    assert_eq!(config.key("a", &["07"]).unwrap(), Key::from("7"));
    // Servers disagree on which organisation these paths name, so all such paths share one key.
    assert_eq!(of("/orgs/acme/../one/a"), of("/orgs/acme/../two/a"));
    assert!(of("/orgs/acme/../one/a").is_some() && of("/users/acme/a").is_none());
    assert!(key::param(PATH, "user").is_err() && key::param("orgs", "org").is_err());

    let app = serve_rule("path = '/Orgs/{Org}'\nignore_path_case = true\nkey = 'param:Org'").await;
    for (path, left) in [("/orgs/acme", "999"), ("/ORGS/ACME/", "998")] {
        assert_eq!(figures(&app, "192.0.2.1", path, &[]).await[1], left);
    }
}

#[tokio::test]
async fn a_prefix_in_a_rule_holds_for_that_rule_alone() {
    let config =
        config("ipv4_prefix = 24\nipv6_prefix = 32\n[[rule]]\nname = 'b'\nlimit = '2000/day'")
            .unwrap();
    let layer = config.layer().await.unwrap();
    let (limits, app) = (layer.handle(), app(layer));
    for peers in [
        ["192.0.2.1", "192.0.2.2"],
        ["2001:db8:1::1", "2001:db8:2::1"],
    ] {
        for peer in peers {
            figures(&app, peer, "/", &[]).await;
        }
        for (rule, used) in [("a", 2), ("b", 1)] {
            let usage = limits
                .usage(rule, config.key(rule, &peers[..1]).unwrap())
                .await;
            assert_eq!(usage.unwrap()[0].used(), used);
        }
    }
}
