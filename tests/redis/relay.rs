//! A relay in front of a real Redis, which stands in for the rules of a managed service.

use std::sync::Arc;

use redis::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::support::http::Server;

/// `rule` gets each command's words, and may give the reply in Redis's place.
pub(crate) fn start(
    port: u16,
    rule: impl Fn(&[String]) -> Option<String> + Send + Sync + 'static,
) -> Server {
    let rule = Arc::new(rule);
    Server::with(async move |listener| {
        while let Ok((client, _)) = listener.accept().await {
            let rule = rule.clone();
            tokio::spawn(async move {
                let server = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
                let (mut client, mut server) = (BufReader::new(client), BufReader::new(server));
                loop {
                    let command = frame(&mut client).await?;
                    let reply = match rule(&words(&command)) {
                        Some(reply) => format!("{reply}\r\n").into_bytes(),
                        None => {
                            server.write_all(&command).await.ok()?;
                            frame(&mut server).await?
                        }
                    };
                    if client.write_all(&reply).await.is_err() {
                        return Some(());
                    }
                }
            });
        }
    })
}

fn words(command: &[u8]) -> Vec<String> {
    let text = |word: &Value| match word {
        Value::BulkString(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        other => panic!("{other:?} is not a word"),
    };
    let command = redis::parse_redis_value(command).unwrap();
    command.as_sequence().unwrap().iter().map(text).collect()
}

/// The bytes of one whole value.
async fn frame(stream: &mut BufReader<TcpStream>) -> Option<Vec<u8>> {
    let (mut bytes, mut missing) = (Vec::new(), 1);
    while missing > 0 {
        let mut line = String::new();
        stream.read_line(&mut line).await.ok()?;
        bytes.extend(line.as_bytes());
        missing -= 1;
        match (line.get(..1)?, line[1..].trim().parse::<usize>()) {
            ("*", Ok(count)) => missing += count,
            ("$", Ok(length)) => {
                let start = bytes.len();
                bytes.resize(start + length + 2, 0);
                stream.read_exact(&mut bytes[start..]).await.ok()?;
            }
            _ => {}
        }
    }
    Some(bytes)
}
