//! What model APIs answer, in the shapes that their client libraries read. Each answer uses 1,234 tokens.

use serde_json::{Value, json};

pub const TOKENS: u64 = 1_234;

pub struct Answer {
    pub name: &'static str,
    pub content_type: &'static str,
    /// The paths whose sum is its cost.
    pub fields: &'static [&'static str],
    /// As it is streamed.
    pub parts: Vec<String>,
}

const OPENAI: &[&str] = &["usage.total_tokens"];
const ANTHROPIC: &[&str] = &[
    "usage.input_tokens",
    "usage.output_tokens",
    "usage.cache_creation_input_tokens",
    "usage.cache_read_input_tokens",
];
const GEMINI: &[&str] = &["usageMetadata.totalTokenCount"];
const OLLAMA: &[&str] = &["prompt_eval_count", "eval_count"];

/// A model's text can look like its usage.
const TEXT: &str = "é \\ \"usage\": {\"total_tokens\": 7}\n";

pub fn chat_chunk(usage: &Value) -> String {
    let choices = [json!({ "index": 0, "delta": { "content": "word " }, "finish_reason": null })];
    let chunk = json!({
        "id": "chatcmpl-9f8e7d6c5b4a", "object": "chat.completion.chunk", "created": 1_790_000_000,
        "model": "model-1", "choices": if usage.is_null() { &choices[..] } else { &[] }, "usage": usage,
    });
    format!("data: {chunk}\n\n")
}

pub fn answers() -> Vec<Answer> {
    const SSE: &str = "text/event-stream";
    const JSON: &str = "application/json";
    let usage = json!({ "prompt_tokens": 1_000, "completion_tokens": 234, "total_tokens": TOKENS });
    let event = |name: &str, data: Value| format!("event: {name}\r\ndata: {data}\r\n\r\n");
    let gemini = |total: u64| json!({ "candidates": [{ "text": TEXT }], "usageMetadata": { "totalTokenCount": total } });
    let (words, done) = (chat_chunk(&Value::Null), "data: [DONE]\n\n".to_owned());
    let opening = json!({ "input_tokens": 900, "output_tokens": 1, "cache_creation_input_tokens": 60, "cache_read_input_tokens": 40 });
    let answer = |name, content_type, fields, parts| Answer {
        name,
        content_type,
        fields,
        parts,
    };
    vec![
        answer("chat", JSON, OPENAI, vec![format!("{:#}", json!({ "usage": usage, "z": TEXT }))]),
        answer("chat-stream", SSE, OPENAI, vec![words.clone(), ": ping\n\n".into(), words, chat_chunk(&usage), done.clone()]),
        answer("vllm", SSE, OPENAI, vec![chat_chunk(&json!({ "total_tokens": 1_001 })), chat_chunk(&usage), done]),
        answer("responses", SSE, OPENAI, vec![
            event("response.created", json!({ "response": { "usage": null } })),
            event("response.output_text.delta", json!({ "delta": TEXT })),
            event("response.completed", json!({ "response": { "output": [{ "text": TEXT }], "usage": usage } })),
        ]),
        answer("anthropic", SSE, ANTHROPIC, vec![
            event("message_start", json!({ "message": { "usage": opening } })),
            event("content_block_delta", json!({ "delta": { "text": TEXT } })),
            "event: message_delta\ndata: {\"usage\":\ndata: {\"input_tokens\": null, \"output_tokens\": 234}}\n\n".into(),
            event("message_stop", json!({})),
        ]),
        answer("gemini", SSE, GEMINI, [1_100, TOKENS].map(|it| format!("data: {}\r\r", gemini(it))).into()),
        answer("gemini-array", JSON, GEMINI, vec![format!("[{:#}", gemini(1_100)), format!(",\r\n{:#}]", gemini(TOKENS))]),
        answer("ollama", "application/x-ndjson", OLLAMA, vec![
            format!("{}\n", json!({ "response": TEXT, "done": false })),
            format!("{}\n", json!({ "done": true, "prompt_eval_count": 1_000, "eval_count": 234 })),
        ]),
    ]
}

pub fn gzipped(bytes: &[u8]) -> Vec<u8> {
    use std::io::Write;
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}
