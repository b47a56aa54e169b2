//! An issuer of JSON Web Tokens, on PyJWT, which shares no code with the crate that verifies them.

use std::{
    io::{BufRead, BufReader, Write},
    process::{ChildStdout, Command, Stdio},
    time::UNIX_EPOCH,
};

use serde_json::{Value, json};

use super::process::Process;

pub struct Issuer {
    process: Process,
    answers: BufReader<ChildStdout>,
}

pub fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Those of a good token for `examples/api.toml`, and `more`. A null there removes a claim.
pub fn claims(more: &Value) -> Value {
    let mut all = json!({ "iss": "https://login.example/", "aud": "api", "exp": now() + 3_600 });
    let object = all.as_object_mut().unwrap();
    object.extend(more.as_object().unwrap().clone());
    object.retain(|_, value| !value.is_null());
    all
}

impl Issuer {
    pub fn start() -> Self {
        // Debian's packages are for its own Python.
        let is_debians = std::path::Path::new("/usr/lib/python3/dist-packages/jwt").exists();
        let mut command = Command::new(if is_debians {
            "/usr/bin/python3"
        } else {
            "python3"
        });
        command.args(["-c", include_str!("issuer.py")]);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            answers: BufReader::new(child.stdout.take().unwrap()),
            process: Process(child),
        }
    }

    fn ask(&mut self, request: &Value) -> Value {
        writeln!(self.process.0.stdin.as_mut().unwrap(), "{request}").unwrap();
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        serde_json::from_str(&line).expect("PyJWT did not answer; tests/run installs it")
    }

    /// The public form of the key `name`, which is made at its first use.
    pub fn key(&mut self, name: &str, algorithm: &str) -> Value {
        self.ask(&json!({ "key": name, "algorithm": algorithm }))
    }

    pub fn sign(&mut self, key: &str, algorithm: &str, header: &Value, claims: &Value) -> String {
        let request =
            json!({ "key": key, "algorithm": algorithm, "header": header, "claims": claims });
        format!("Bearer {}", self.ask(&request).as_str().unwrap())
    }

    /// A value for `Authorization`, signed by the RSA key `key`, with the usual [`claims`] and `more`.
    pub fn bearer(&mut self, key: &str, more: &Value) -> String {
        self.sign(key, "RS256", &json!({ "kid": key }), &claims(more))
    }
}
