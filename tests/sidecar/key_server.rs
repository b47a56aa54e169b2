//! A server of JSON Web Key Sets, whose answers a test chooses.

use std::sync::{Arc, Mutex};

use axum::{Router, http::StatusCode};
use serde_json::{Value, json};

use crate::support::http::Server;

/// Serves a key set, and counts how often it is asked.
pub(crate) struct KeyServer {
    pub(crate) server: Server,
    state: Arc<Mutex<(StatusCode, String, usize)>>,
}

impl KeyServer {
    pub(crate) fn start(keys: &[Value]) -> Self {
        let state = Arc::new(Mutex::new((
            StatusCode::OK,
            json!({ "keys": keys }).to_string(),
            0,
        )));
        let shared = state.clone();
        let answer = async move || {
            let mut state = shared.lock().unwrap();
            state.2 += 1;
            (state.0, [("location", "/")], state.1.clone())
        };
        Self {
            server: Server::start(Router::new().fallback(answer)),
            state,
        }
    }

    pub(crate) fn answer(&self, status: u16, body: impl std::fmt::Display) {
        let mut state = self.state.lock().unwrap();
        (state.0, state.1) = (status.try_into().unwrap(), body.to_string());
    }

    pub(crate) fn fetches(&self) -> usize {
        self.state.lock().unwrap().2
    }
}
