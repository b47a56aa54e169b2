//! The lines that a server or its container writes among the requests.

use memchr::memmem;

/// Whether `line`, which could not be parsed as a request, is one of the server's own messages.
pub(super) fn is_message(line: &[u8]) -> bool {
    const LEVELS: [&str; 5] = ["debug", "info", "warn", "warning", "error"];
    let has = |text: &str| memmem::find(line, text.as_bytes()).is_some();
    let is_istios = || {
        let level = line.split(|&byte| byte == b'\t').nth(1);
        level.is_some_and(|level| LEVELS.iter().any(|it| it.as_bytes() == level))
    };
    match line {
        // The log format of Kubernetes programs such as ingress-nginx's controller, and that
        // controller's banner.
        [
            b'I' | b'W' | b'E' | b'F',
            b'0' | b'1',
            b'0'..=b'9',
            b'0'..=b'3',
            b'0'..=b'9',
            b' ',
            ..,
        ]
        | [b'-', b'-', b'-', b'-', ..] => true,
        _ if is_error_log(line) || is_istios() => true,
        _ => {
            // The log levels of HAProxy and of Traefik.
            let starts = [
                "[NOTICE]",
                "[WARNING]",
                "[ALERT]",
                "DBG ",
                "INF ",
                "WRN ",
                "ERR ",
            ];
            let has_level = has("haproxy[")
                || has(" level=")
                || starts.iter().any(|it| line.starts_with(it.as_bytes()));
            has_level && !may_be_request(line)
        }
    }
}

/// Whether `line` is from the error log of nginx or Apache. Such a line can quote a request.
pub(super) fn is_error_log(line: &[u8]) -> bool {
    matches!(
        line,
        [b'0'..=b'9', _, _, _, b'/', _, _, b'/', ..] | [b'[', b'A'..=b'Z', _, _, b' ', ..]
    ) || line.starts_with(b"/docker-entrypoint")
}

/// Whether a line that follows a message may be a request, rather than a continuation of the message.
pub(in crate::replay) fn may_be_request(line: &[u8]) -> bool {
    line.starts_with(b"{")
        || ["HTTP/", "GET", "POST"]
            .iter()
            .any(|it| memmem::find(line, it.as_bytes()).is_some())
}
