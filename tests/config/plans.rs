//! Plans that `tier_by` chooses from a request.

use crate::common::{figures, serve_rule};

#[tokio::test]
async fn a_plan_that_a_client_could_send_is_believed_only_from_a_trusted_proxy() {
    let pro = [
        ("x-plan", "pro"),
        ("cookie", "plan=pro"),
        ("authorization", "Basic cHJvOg=="),
        ("host", "PRO"),
    ];
    for (by, from_anyone) in [
        ("header:x-plan", "1000"),
        ("query:plan", "1000"),
        ("cookie:plan", "1000"),
        ("basic", "1000"),
        ("host", "5000"),
    ] {
        let app = serve_rule(&format!(
            "key = 'global'\ntier_by = '{by}'\n[[rule.tier]]\nkeys = 'pro'\nlimit = '5000/day'"
        ))
        .await;
        assert_eq!(
            figures(&app, "192.0.2.1", "/?plan=pro", &pro).await[0],
            from_anyone,
            "{by}"
        );
        assert_eq!(
            figures(&app, "10.0.0.1", "/?plan=pro", &pro).await,
            ["5000", "4998"],
            "{by}"
        );
        let repeated = [
            ("x-plan", "free"),
            ("cookie", "plan=free"),
            ("authorization", "Basic YQ=="),
            ("host", "a"),
        ];
        assert_eq!(
            figures(
                &app,
                "10.0.0.1",
                "/?plan=pro&plan=free",
                &[pro, repeated].concat()
            )
            .await[0],
            "1000",
            "{by}"
        );
    }
}
